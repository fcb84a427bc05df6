"""Loose accompaniment: shells and stabs with rests between, pushed changes, approach chords and riffs.

A shell is a bass note with only the notes that define the chord. A pushed chord comes an eighth early, and an approach
chord is the next one played a semitone high. The labels stay the lead sheet's, so a model learns to hear through what
players add and leave out.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from chordnet.io.midi import Note
from chordnet.synth.parts import EIGHTHS, at_or_above, bass_note
from chordnet.synth.piece import Piece, Stroke, counted, pick
from chordnet.theory.chords import Chord

_PROGRAMS = (24, 24, 24, 25, 25, 25, 25, 26, 26, 27, 0, 0, 4, 16)  # guitars, pianos and an organ


class _Player(NamedTuple):
    """The habits that a player keeps through one piece."""

    style: str
    program: int
    low: int  # the lowest pitch
    velocity: int
    density: float  # the chance of playing on an eighth
    push_chance: float
    colour_chance: float  # of adding a ninth, a sixth or a fourth
    ring_seconds: float
    bass_gain: float
    approach_chance: float


class _Hit(NamedTuple):
    """The pitches that the thumb and the fingers strike at one time. Either list may be empty."""

    time: float
    bass: list[int]
    upper: list[int]


def _draw_player(rng: Generator) -> _Player:
    return _Player(
        style=pick(rng, ("stabs", "stabs", "stabs", "thumb", "thumb", "walk", "four", "riff")),
        program=pick(rng, _PROGRAMS),
        low=int(rng.integers(40, 46)),
        velocity=int(rng.integers(55, 105)),
        density=rng.uniform(0.2, 0.6),
        push_chance=pick(rng, (0, 0.3, 0.7)),
        colour_chance=rng.uniform(0, 0.5),
        ring_seconds=pick(rng, (0.12, 0.25, 0.5, 1.0, 2.0)),
        bass_gain=rng.uniform(0.55, 1.15),
        approach_chance=pick(rng, (0, 0.2)),
    )


def _shell(rng: Generator, chord: Chord, player: _Player) -> list[int]:
    """The bass note, then the notes that define the chord, perhaps with its fifth, ninth or sixth."""
    upper = {interval % 12 for interval in chord.intervals} - {0, 7}
    doubling_chance = 0.45 if len(upper) > 1 else 0.85
    for interval in (7, 0):
        if interval in chord.intervals and rng.random() < doubling_chance:
            upper.add(interval)
    if rng.random() < player.colour_chance:
        is_major = 4 in chord.intervals
        upper.add(pick(rng, (2, 2, 9) if is_major else (2, 5)))

    bass = bass_note(chord, player.low)
    floor = max(bass + 3, 52) + int(rng.integers(6))
    return [bass, *sorted(at_or_above(floor, chord.root + interval) for interval in upper)]


def _riff(chord: Chord, low: int, eighth: int) -> list[int]:
    """The root and the fifth, which rocks to the sixth or the minor seventh on the back beats."""
    root = at_or_above(low, chord.root)
    if eighth % 4 < 2:
        interval = next((fifth for fifth in (7, 6, 8) if fifth in chord.intervals), 7)
    else:
        interval = 9 if 4 in chord.intervals else 10
    return [root, root + interval]


def _over_moving_bass(rng: Generator, player: _Player, time: float, shell: list[int], eighth: int) -> _Hit:
    """A bass that walks on every beat, or alternates on every other, with the chord now and then above it."""
    if player.style == "walk":
        step = pick(rng, (0, 7, -5, 2, 5, 12))
        has_bass = eighth % 2 == 0
    else:
        fifth = 7 if shell[0] < 45 else -5
        step = pick(rng, (0, fifth))
        has_bass = eighth % 4 == 0

    bass = shell[0] + step if eighth % 8 else shell[0]
    has_upper = rng.random() < player.density + 0.1
    return _Hit(time, [bass] if has_bass else [], shell[1:] if has_upper else [])


def _stabs_now(rng: Generator, player: _Player, eighth: int) -> bool:
    if player.style == "four":  # four to the bar
        return eighth % 2 == 0
    chance = player.density + 0.4 if eighth == 0 else player.density
    return rng.random() < chance


def _chord_that_follows(strokes: Sequence[Stroke], index: int) -> Chord | None:
    """The next chord, if it begins as this stroke ends."""
    if index + 1 == len(strokes):
        return None
    following = strokes[index + 1]
    return following.chord if following.is_new and following.start - strokes[index].end < 0.01 else None


def _hits(rng: Generator, player: _Player, strokes: Sequence[Stroke]) -> list[_Hit]:
    """Decide what is struck on each eighth."""
    early_chance = player.push_chance + player.approach_chance
    hits = []
    shell = [player.low]
    was_pushed = False
    for index, (eighth, stroke) in enumerate(counted(strokes)):
        if stroke.is_new and was_pushed:  # the chord is already sounding
            was_pushed = False
            continue
        if stroke.is_new or rng.random() < 0.08:
            shell = _shell(rng, stroke.chord, player)
        following = _chord_that_follows(strokes, index)

        if player.style == "riff":
            hits.append(_Hit(stroke.start, [], _riff(stroke.chord, player.low, eighth)))
        elif following and eighth > 1 and rng.random() < early_chance:
            was_pushed = rng.random() * early_chance < player.push_chance
            shell = _shell(rng, following, player)
            early = shell if was_pushed else [pitch + 1 for pitch in shell]
            hits.append(_Hit(stroke.start, early[:1], early[1:]))
        elif player.style in ("thumb", "walk"):
            hits.append(_over_moving_bass(rng, player, stroke.start, shell, eighth))
        elif _stabs_now(rng, player, eighth):
            has_bass = rng.random() < 0.85
            hits.append(_Hit(stroke.start, shell[:1] if has_bass else [], shell[1:]))
    return hits


def comping_part(rng: Generator, piece: Piece, channel: int, swing: float) -> list[Note]:
    """One player's loose accompaniment. ``swing`` delays each off-beat eighth by so many beats."""
    player = _draw_player(rng)
    hits = _hits(rng, player, list(piece.strokes(EIGHTHS, swing)))

    def played(attacks: list[tuple[float, list[int]]], gain: float) -> list[Note]:
        """Each attack rings until it dies, the next one comes, or its chord ends."""
        notes = []
        next_times = [*(time for time, _ in attacks[1:]), piece.duration]
        for (start, pitches), next_time in zip(attacks, next_times, strict=False):
            dies = start + player.ring_seconds * np.exp(rng.normal(0, 0.5)) + 0.05
            chord_end = piece.chord_at(start + 0.45).end  # looks ahead, for a pushed chord
            stop = max(min(next_time, dies, chord_end), start + 0.05)
            velocity = int(player.velocity * gain * rng.uniform(0.75, 1.15))
            notes += [Note(start, stop, pitch, velocity, channel, player.program) for pitch in pitches]
        return notes

    bass = played([(hit.time, hit.bass) for hit in hits if hit.bass], player.bass_gain)
    upper = played([(hit.time, hit.upper) for hit in hits if hit.upper], 1.0)
    return bass + upper
