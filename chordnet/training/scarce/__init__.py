"""Training on songs that have no timed labels.

``sheets`` gives the chords of a sheet their times, again and again as the model improves, and ``alignment_sum`` is the
loss that leaves those times open. ``teacher`` labels songs that have nothing at all, for ``self_training``.
"""
