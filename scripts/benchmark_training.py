"""Measures peak memory against the size of the corpus, and the parts of a joint step, for docs/training.md."""

from __future__ import annotations

import time
from collections import Counter
from pathlib import Path

from measuring import in_new_process, markdown, parser_for, publish

from chordnet.training.config import compose_config
from chordnet.training.datasets import read_corpus
from chordnet.training.distributed import ProcessGroup
from chordnet.training.job import Job
from chordnet.training.overrides import quote_paths
from chordnet.training.preparation import prepare
from chordnet.training.stages import JointTraining

# Every stage reads every frame, through a network that is small so that the corpus is what shows.
SMALL = (
    "frontend.channels=2",
    "frontend.dilations=[1]",
    "frontend.context=0",
    "vocabulary=majmin",
    "hmm.max_hours=1000",
)
SHORT = ("pretrain.epochs=1", "joint.epochs=1", "hmm.scales=[]", "trainer.batch_size=64", "trainer.test=false")


def peak_memory(billboard: Path, work: Path, copies: int) -> float:
    root = work / f"billboard-x{copies}"
    for path in billboard.glob("[tv][ra]*/*"):
        for copy in range(copies if path.parent.name == "train" else 1):
            link = root / path.parent.name / f"{copy}-{path.name}"
            link.parent.mkdir(parents=True, exist_ok=True)
            link.unlink(missing_ok=True)
            link.symlink_to(path.resolve())
    run = (f"data.root={root}", f"run_dir={root}-{time.time_ns()}", "trainer.report=false")
    return in_new_process("-m", "chordnet", "train", *SMALL, *SHORT, *run)[1]


def step_shares(billboard: Path, steps: int = 30) -> str:
    settings, model, _ = prepare(compose_config(quote_paths([f"data.root={billboard}"])))
    job = Job(model, read_corpus(settings.data, model, ProcessGroup()), settings, ProcessGroup())
    stage = JointTraining(job, settings.joint)
    optimiser, spent, clock = stage.optimiser(), Counter[str](), [time.perf_counter_ns()]

    def lap(name: str) -> None:
        spent[name] -= clock[0] - (now := time.perf_counter_ns())
        clock[0] = now

    for step, batch in enumerate(
        job.load(job.corpus.train, job.plan(job.corpus.train, [0])[: steps + 3], augmented=True)
    ):
        if step == 3:  # the first steps load and compile kernels
            spent.clear()
        lap("Loading and augmenting")
        with optimiser.autocast():
            outputs = model.frontend(batch.features, batch.lengths)
        lap("Network")
        cut = outputs.detach().requires_grad_()
        stage.loss(batch, model.frontend.named(cut)).backward()
        lap("Gaussians, HMM and losses")
        outputs.backward(cut.grad)
        lap("Network")
        optimiser.step(0.5)
        lap("Optimiser")
    return markdown(
        ["Default joint step, CPU", "ms"], ([name, f"{x / steps / 1e6:.0f}"] for name, x in spent.most_common())
    )


def main() -> None:
    options = parser_for(__doc__).parse_args()
    billboard = options.data / "billboard"
    shares = step_shares(billboard)
    rows = [[f"Billboard × {copies}", f"{peak_memory(billboard, options.work, copies):.0f}"] for copies in (1, 10)]
    publish("training.md", "cost", f"{markdown(['Corpus, with a small network', 'Peak MB'], rows)}\n{shares}")


if __name__ == "__main__":
    main()
