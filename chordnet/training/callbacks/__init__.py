"""Callbacks: code that watches a run, and may end it early.

``base`` defines them, and ``dispatch`` calls those of one run. ``tracker`` is what the built-in ones have in common,
which send a run to ``tensorboard``, ``mlflow`` and ``wandb``.
"""
