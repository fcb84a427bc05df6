"""Pairing songs with their labels: finding the files, telling what they hold, and matching their names."""
