"""Labelled audio from MIDI, from chord files or from nothing.

A clip is made in four steps. ``arrange`` draws a progression and writes the parts of a ``Piece``. ``decoration`` and
``timing`` add what players add. ``render`` or ``studio`` turns the notes into sound. ``production`` adds a singer and
effects. ``generate`` runs the steps and writes the files.

Times are in seconds unless they are said to be in beats. Pitches are MIDI note numbers, velocities run from 1 to 127,
and programs are General MIDI's, counted from 0. Audio is mono. Every random choice is drawn from the ``rng`` that is
passed in, so the order of the draws is part of the result: to change it is to change every seeded corpus.
"""
