"""Limits on input. Each is far above real use, and is checked before memory is allocated."""

MAX_SECONDS = 12 * 3600  # the length of a recording, and the latest time in a label file
MAX_CHANNELS = 64
MIN_SAMPLE_RATE = 1000  # Hz
MAX_SAMPLE_RATE = 768_000  # Hz
MAX_LABEL_BYTES = 32 * 2**20  # a text or MIDI file
MAX_FEATURE_BYTES = 512 * 2**20  # a chroma file, packed or unpacked
MAX_DOWNLOAD_BYTES = 4 * 2**30  # a model
MAX_STDIN_BYTES = 8 * 2**30
MAX_SAMPLE_VALUE = 1e12  # a sample beyond this is as broken as an infinite one
