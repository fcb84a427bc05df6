"""Rebuilds the bundled model from open data. Run it again to resume; finished steps are skipped."""

from __future__ import annotations

import json
from pathlib import Path

import torch
from measuring import ROOT, billboard_with_bars, chordnet, parser_for, pop909, trained, unpacked
from self_label import self_label, soundtracks

from chordnet.model.named import find_model
from chordnet.training.self_test import STORED_OUTPUT, bundled_output

BAND = ("--styles=band,mma,ensemble,guitar,solo,single,none", "--resonance=0")
ACOUSTIC = ("--styles=guitar,comping,solo", "--resonance=0.75")
# Folder, the split of POP909 and Billboard whose songs it plays, seed, clips, options.
CLIPS = (
    ("synth/train", "train", 1, 2880, BAND),
    ("synth/train", "train", 2, 1440, BAND),
    ("synth/train", "train", 3, 1440, BAND),
    ("synth/valid", "valid", 100, 144, BAND),
    ("acoustic", "train", 4, 960, ACOUSTIC),
)
COMMON = ("augment.transpose=3", "trainer.weight_decay=0.03")
ROUND_1 = (
    *("frontend.channels=48", "frontend.filters=16", "pretrain.epochs=1", "hmm.scales=[0.3]", "joint.epochs=5"),
    *("joint.learning_rate=0.01", "joint.hmm_learning_rate=0.003", "joint.frame_weight=0.1"),
    *("joint.chroma_weight=0.02", "joint.scales=[]", "joint.max_initial_scale=1", "augment.leak=0.4"),
    "decoder.repeats=0.0",
)
ROUND_2 = (
    *("joint.fine_tune_factor=1", "joint.epochs=11", "joint.patience=15", "joint.learning_rate=0.005"),
    *("joint.hmm_learning_rate=0.001", "joint.frame_weight=0.04", "joint.chroma_weight=0.01", "augment.leak=0.25"),
)
# Turns on the pooling of repeats. Its epoch, mostly on real songs, is kept only if it validates better.
ROUND_3 = ("joint.epochs=1", "decoder.repeats=0.6", "joint.scales=[0.7,1.4]", "joint.frame_weight=0.04")


def synthesise(data: Path, work: Path) -> None:
    for folder, split, seed, clips, options in CLIPS:
        if len(list((work / folder).glob(f"s{seed}_*.flac"))) < clips:
            sources = (pop909(data, work, split), billboard_with_bars(data, work) / split)
            more = ("--drums", unpacked(data, "groove", work), f"--seed={seed}", f"--clips={clips}", *options)
            chordnet("synth", *sources, "--sample-rate=11025", "--out", work / folder, *more)


def main() -> None:
    options = parser_for(__doc__).parse_args()
    data, work = options.data, options.work

    def corpora(**weights: float) -> tuple[str, ...]:
        folders = ",".join(f"'{work / name}'" for name in weights)
        return (
            f"data.root={data / 'billboard'}",
            f"data.extra=[{folders}]",
            f"data.extra_weights={list(weights.values())}",
        )

    synthesise(data, work)
    first = trained(work / "round1", *corpora(synth=0.5, acoustic=0.8), *COMMON, *ROUND_1)
    self_label(find_model(first), list(soundtracks(work / "debs")), work / "soundtracks")
    everything = corpora(synth=0.5, acoustic=0.8, soundtracks=0.7)
    second = trained(work / "round2", f"init_from={first}", *everything, *COMMON, *ROUND_2)
    third = trained(
        work / "round3", f"init_from={second}", *corpora(synth=0.15, acoustic=0.4, soundtracks=0.2), *COMMON, *ROUND_3
    )
    chordnet("export", third, "--out", ROOT / "chordnet/model/bundled.safetensors", "--overwrite")
    STORED_OUTPUT.write_text(json.dumps(bundled_output(torch.device("cpu"))) + "\n")


if __name__ == "__main__":
    main()
