"""Tracking a run with TensorBoard."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

import yaml

from chordnet.errors import import_extra
from chordnet.registry import register
from chordnet.training.callbacks.base import ActiveRun
from chordnet.training.callbacks.tracker import Point, Tracker, shared_config


@register("callback", "tensorboard")
class TensorBoard(Tracker):
    """Writes TensorBoard's event files to the folder ``tensorboard`` of the run."""

    title = "TensorBoard"

    def __init__(self) -> None:
        super().__init__()
        import_extra("tensorboard", "tensorboard")

    def open(self, run: ActiveRun) -> str:
        """Begin an event file with the config as text. TensorBoard shows all the files of a folder as one run."""
        from torch.utils.tensorboard import SummaryWriter

        folder = run.path / "tensorboard"
        self._run = run
        self._writer = SummaryWriter(str(folder))

        config = yaml.safe_dump(shared_config(run), sort_keys=False, allow_unicode=True)
        self._writer.add_text("config", textwrap.indent(config, "    "), run.steps)  # a code block in Markdown
        return str(folder)

    def send(self, points: Sequence[Point]) -> None:
        """Write each value as a scalar."""
        for point in points:
            for name, value in point.values.items():
                self._writer.add_scalar(name, value, point.position, point.time)
        self._writer.flush()

    def send_results(self, scores: Mapping[str, float], files: Sequence[Path]) -> None:
        """Write the scores as scalars. TensorBoard stores no files, so their paths are written as text."""
        for name, score in scores.items():
            self._writer.add_scalar(name, score, self._run.steps)

        paths = "\n".join(f"    {file.resolve()}" for file in files)
        self._writer.add_text("files", paths, self._run.steps)

    def close(self, outcome: str) -> None:
        """Close the event file."""
        self._writer.close()
