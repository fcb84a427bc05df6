"""Forced alignment: the times of a chord sheet's chords."""
