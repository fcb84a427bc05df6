"""What other training tools call chordnet's settings, for the hint on a key that does not exist."""

from __future__ import annotations

from collections.abc import Collection

from chordnet.errors import suggest

_OTHER_NAMES = {
    "learning_rate": ("lr", "base_lr", "max_lr", "learningrate"),
    "epochs": ("epoch", "max_epochs", "num_epochs", "n_epochs", "num_train_epochs", "max_steps", "steps"),
    "batch_size": ("bs", "batch", "batchsize", "train_batch_size", "per_device_train_batch_size"),
    "accumulate": ("accumulate_grad_batches", "gradient_accumulation_steps", "grad_accum"),
    "clip": ("gradient_clip_val", "max_grad_norm", "grad_clip", "clip_grad_norm"),
    "weight_decay": ("wd", "l2"),
    "optimizer": ("optim", "optimiser", "opt"),
    "schedule": ("scheduler", "lr_scheduler", "lr_scheduler_type", "lr_schedule"),
    "warmup": ("warmup_ratio", "warmup_steps", "warmup_epochs"),
    "patience": ("early_stopping", "early_stopping_patience", "early_stop"),
    "workers": ("num_workers", "n_workers", "dataloader_num_workers"),
    "precision": ("amp", "fp16", "bf16", "mixed_precision", "dtype"),
    "monitor": ("metric", "metric_for_best_model"),
    "callbacks": ("logger", "loggers", "report_to", "tracker", "wandb", "mlflow"),
    "keep_epochs": ("save_top_k", "save_every", "save_total_limit", "save_strategy"),
    "compile": ("torch_compile",),
    "device": ("accelerator", "gpus", "gpu", "devices", "cuda"),
    "seed": ("random_seed", "random_state", "seed_everything"),
    "run_dir": (
        "output_dir",
        "out_dir",
        "out",
        "output",
        "save_dir",
        "log_dir",
        "logdir",
        "default_root_dir",
        "resume",
    ),
    "init_from": ("pretrained", "checkpoint", "ckpt", "ckpt_path", "model_name_or_path", "finetune"),
    "data.root": ("data_dir", "dataset", "data_path", "data_root", "data.dir", "data.path", "root"),
    "valid_share": ("val_split", "val_size", "valid_size", "validation_split"),
    "test_share": ("test_size", "test_split"),
}
_OWN_NAMES = {other: own for own, others in _OTHER_NAMES.items() for other in others}
_MAIN_STAGE = "joint"


def _ending_in(name: str, known: Collection[str]) -> list[str]:
    """The keys that are ``name`` within some section. That of the main stage comes first."""
    keys = [key for key in known if key == name or key.endswith(f".{name}")]
    return sorted(keys, key=lambda key: not key.startswith(f"{_MAIN_STAGE}."))


def hint_for(key: str, known: Collection[str]) -> str:
    """A sentence that names what the user may have meant by ``key``, or nothing."""
    section, _, name = key.rpartition(".")
    own_name = _OWN_NAMES.get(key) or _OWN_NAMES.get(name, name)

    if f"{section}.{own_name}" in known:
        return f" Did you mean '{section}.{own_name}'?"
    if candidates := _ending_in(own_name, [*known, "data.root"]):
        return f" Did you mean {' or '.join(map(repr, dict.fromkeys(candidates)))}?"
    return suggest(key, known)
