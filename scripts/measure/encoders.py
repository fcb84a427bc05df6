"""Rebuilds the table of pretrained encoders in docs/results/scarce-labels.md. Run it again to resume.

One recurrent front end is trained briefly on the built-in clips, from each kind of features.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import chordnet
from scripts.shared.tables import as_percent, markdown, publish

_WAV2VEC = ("features=pretrained", "features.model=facebook/wav2vec2-base-960h")
_WHISPER = ("features=pretrained", "features.model=openai/whisper-tiny")
FEATURES = {
    "NNLS chroma": ("features=nnls",),
    "`facebook/wav2vec2-base-960h`, middle layer": _WAV2VEC,
    "`openai/whisper-tiny`, middle layer": _WHISPER,
}
SETTINGS = ("frontend=gru", "data.clips=240", "data.seconds=20", "trainer.min_steps=40", "trainer.report=false")


def main() -> None:
    """Train on each kind of features, and write the scores on the held-out clips into the manual."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--work", type=Path, default=Path("work"), help="for the runs (default: work)")
    work = parser.parse_args().work

    rows = []
    for number, (title, features) in enumerate(FEATURES.items()):
        run = chordnet.train(*features, *SETTINGS, f"run_dir={work / 'encoders' / str(number)}")
        rows.append([title, *(as_percent(run.metrics["test"][metric]) for metric in ("root", "majmin", "sevenths"))])
    publish("encoders", markdown(["Features", "`root`", "`majmin`", "`sevenths`"], rows))


if __name__ == "__main__":
    main()
