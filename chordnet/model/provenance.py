"""Which chord model a rhythm or form model learnt from.

Those networks read the root, bass and chroma that a chord model predicts, so they fit that model's outputs best.
"""

from __future__ import annotations

import hashlib
import json
from typing import Any, NamedTuple

from chordnet.errors import warn
from chordnet.model.hybrid import Hybrid

SECOND_FINGERPRINT = "4b5489d61553477c"  # of the chord model that release 0.2 bundled
_FINGERPRINT_DIGITS = 16


class ChordModelId(NamedTuple):
    """What identifies a chord model in another network's file.

    Attributes:
        fingerprint: That of its front end. This alone is compared.
        name: What it was called at the time, such as ``bundled``, or None.
    """

    fingerprint: str
    name: str | None = None

    def __str__(self) -> str:
        return f"{self.name!r} ({self.fingerprint})" if self.name else self.fingerprint


def frontend_fingerprint(model: Hybrid) -> str:
    """Return 16 hexadecimal digits that identify the weights of a model's front end.

    They do not depend on the device or on the model's other parts, so a model with new decoder settings keeps them.
    Files store them, so the way in which they are computed must not change.
    """
    digest = hashlib.sha256()
    for name, tensor in sorted(model.frontend.state_dict().items()):
        values = tensor.cpu().float().numpy().astype("<f4")
        digest.update(f"{name} {values.shape}".encode())
        digest.update(values.tobytes())
    return digest.hexdigest()[:_FINGERPRINT_DIGITS]


def identify(model: Hybrid, name: str | None = None) -> ChordModelId:
    """Return the record of a chord model, to be kept as the ``learnt_from`` of a network that it teaches."""
    return ChordModelId(frontend_fingerprint(model), name)


def read_chord_model_id(record: Any) -> ChordModelId | None:
    """Read the ``learnt_from`` of a file's description, which may be None. A malformed one raises ``ValueError``."""
    match record:
        case None:
            return None
        case {"fingerprint": str() as fingerprint, "name": str() | None as name}:
            return ChordModelId(fingerprint, name)
    raise ValueError(f"its learnt_from must hold a fingerprint and a name, not {record!r}")


def warn_of_other_chord_model(source: str, learnt_from: ChordModelId | None, model: Hybrid) -> None:
    """Warn if a network is to read the chroma of another chord model than it learnt from.

    Args:
        source: The network's file or run folder, for the message.
        learnt_from: Its record. Without one, nothing is known and nothing is said.
        model: The chord model whose chroma it will be given.
    """
    if learnt_from is None:
        return

    fingerprint = frontend_fingerprint(model)
    if fingerprint != learnt_from.fingerprint:
        warn(
            f"{source}: it learnt from the chroma of the chord model {learnt_from}, and is given that of another "
            f"({fingerprint}), so it may be less accurate"
        )


def model_digest(model: Any) -> bytes:
    """A hash of any model's ``spec`` and of all its weights, under which what it has computed can be cached."""
    digest = hashlib.sha256(json.dumps(model.spec, sort_keys=True).encode())
    for tensor in model.state_dict().values():
        digest.update(tensor.cpu().numpy().tobytes())
    return digest.digest()
