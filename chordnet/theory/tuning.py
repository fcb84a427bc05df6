"""A recording's tuning, which is the frequency in Hz of its A above middle C."""

from __future__ import annotations

import math

from chordnet.errors import warn, within

STANDARD_TUNING = 440.0

_LOWEST_TUNING = 330  # a fourth below the standard
_HIGHEST_TUNING = 590  # a fourth above it
_DOUBTFUL_CENTS = 45  # from here to a quarter tone, the neighbouring semitone fits about as well


def checked_tuning(tuning: float | None) -> float | None:
    """Return a tuning that a user gave, or raise ``UsageError`` if it is more than a fourth from the standard."""
    if tuning is None:
        return None

    within("tuning", tuning, _LOWEST_TUNING, _HIGHEST_TUNING)
    return float(tuning)


def warn_of_quarter_tone(name: str, tuning: float) -> None:
    """Warn if the estimated tuning of the recording ``name`` lies about half-way between two semitones."""
    cents = 1200 * math.log2(tuning / STANDARD_TUNING)
    if abs(cents) < _DOUBTFUL_CENTS:
        return

    other_tuning = tuning * 2 ** (-math.copysign(1, cents) / 12)
    side = "high" if cents < 0 else "low"
    warn(
        f"{name}: it is tuned about a quarter tone from A = 440 Hz ({cents:+.0f} cents), so every chord may be a "
        f"semitone too {side}. If so, give the tuning {other_tuning:.0f} Hz"
    )
