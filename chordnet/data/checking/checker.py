"""Fits songs' labels to their cached features, and remembers the verdicts."""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from chordnet.data.cache import Entry, FeatureCache
from chordnet.data.tracks import Track
from chordnet.inference.analyst import Analyst
from chordnet.inference.fit.agreement import Heard, Match, heard_in
from chordnet.inference.fit.placement import Passage, Placement
from chordnet.inference.fit.verdict import Fit, fit_labels, plain_fit
from chordnet.inference.inputs import DecodedInput
from chordnet.inference.request import Request
from chordnet.io.files import atomic
from chordnet.model.hybrid import Hybrid
from chordnet.model.provenance import model_digest
from chordnet.theory.segments import Segment

UNTRAINED = "nnls_hmm"  # a model that has learnt from no labels. It reads the chroma in the bundled features
_METHOD_VERSION = 1  # raise it when the search or a threshold changes, so that cached verdicts are not used again
_DECIMALS = 6


def fit_record(fit: Fit) -> dict[str, Any]:
    """A fit as plain values for JSON. Times are in seconds, and a passage that lasts to the end has the end None."""
    placement = fit.placement
    *inner_passages, last_passage = placement.passages
    passages: list[dict[str, Any]] = [passage._asdict() for passage in inner_passages]
    passages.append(last_passage._asdict() | {"end": None})

    return {
        "verdict": fit.verdict,
        "offset": placement.offset,
        "speed": placement.speed,
        "semitones": placement.semitones,
        "edits": [edit._asdict() for edit in placement.edits],
        "passages": passages,
        "before": {name: round(value, _DECIMALS) for name, value in fit.before._asdict().items()},
        "after": {name: round(value, _DECIMALS) for name, value in fit.after._asdict().items()},
    }


def fit_of_record(record: Mapping[str, Any]) -> Fit:
    """The reverse of ``fit_record``."""
    *inner_passages, last_passage = record["passages"]
    passages = [Passage(**passage) for passage in inner_passages]
    passages.append(Passage(last_passage["offset"], last_passage["start"]))

    placement = Placement(tuple(passages), record["speed"], record["semitones"])
    return Fit(record["verdict"], placement, Match(**record["before"]), Match(**record["after"]))


def _hear(analyst: Analyst, features: Entry) -> Heard:
    song = DecodedInput(features.path, features.frames(), {})
    [analysis] = analyst.analyse([song], Request(), None)
    return heard_in(analysis)


class LabelChecker:
    """Judges labels by what a model hears.

    Args:
        model: The model that listens, in evaluation mode.
        cache_folder: Where features and verdicts are kept.
        screen: A quicker model that reads the same features. Labels that plainly fit what it hears are accepted
            without asking ``model``.

    Attributes:
        features: The cache of the model's features.
    """

    def __init__(self, model: Hybrid, cache_folder: Path, screen: Hybrid | None = None) -> None:
        self.features = FeatureCache(cache_folder, model.features, model.spec["features"])
        self._analyst = Analyst.for_chords_alone(model)
        self._screen = Analyst.for_chords_alone(screen) if screen else None

        method = hashlib.sha256(bytes([_METHOD_VERSION]) + model_digest(model))
        if screen:
            method.update(model_digest(screen))
        self._verdicts = cache_folder / "checks" / method.hexdigest()[:16]

    def entry_of(self, track: Track) -> Entry:
        """A track's entry in ``features``. If it was loaded with other features, these are computed from its source."""
        if Path(track.features.path).parent == self.features.folder:
            return track.features
        assert track.source is not None
        return self.features.get(track.source)

    def hear(self, features: Entry) -> Heard:
        """What the model hears in a song, from its entry in ``features``."""
        return _hear(self._analyst, features)

    def fit(self, features: Entry, labels: Sequence[Segment]) -> Fit:
        """How ``labels`` fit a song, from its entry in ``features``."""
        song = hashlib.sha256(f"{Path(features.path).name} {list(labels)}".encode())
        path = self._verdicts / f"{song.hexdigest()[:32]}.json"
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # it is missing or damaged
            return fit_of_record(json.loads(path.read_text()))

        record = fit_record(self._judge(features, labels))
        with atomic(path, durable=False) as temporary:
            temporary.write_text(json.dumps(record))
        return fit_of_record(record)

    def _judge(self, features: Entry, labels: Sequence[Segment]) -> Fit:
        return self._quick_fit(features, labels) or fit_labels(self.hear(features), labels)

    def _quick_fit(self, features: Entry, labels: Sequence[Segment]) -> Fit | None:
        if self._screen is None:
            return None

        # Each extractor dates the frames of audio in its own way. Those of a chroma file keep the file's times.
        if features.start == self._analyst.model.features.start:
            features = features._replace(start=self._screen.model.features.start)
        return plain_fit(_hear(self._screen, features), labels)
