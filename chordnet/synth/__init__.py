"""Labelled audio from MIDI, from chord files or from nothing."""
