"""A song's form: its beats, bars, keys and sections."""
