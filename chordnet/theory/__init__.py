"""Chords, vocabularies, keys and transposition. No audio, no files."""
