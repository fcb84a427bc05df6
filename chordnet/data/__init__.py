"""Public corpora, the feature cache, splits, batches and augmentation."""
