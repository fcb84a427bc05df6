"""Checks of a corpus before it is trained on: labels that do not fit their recording, and songs that occur twice."""
