"""Corpora, the feature cache, batches, augmentation and synthesis."""
