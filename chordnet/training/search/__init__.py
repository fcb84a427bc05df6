"""Many runs: grids, sweeps, and the comparison of finished runs.

``entry`` starts a sweep and ``sweep`` runs its trials. ``space`` and ``trial_configs`` say what a trial trains,
``objectives`` what it is judged by, and ``strategies`` and ``pruning`` how Optuna chooses and stops it. ``storage``,
``lease`` and ``workers`` let several processes share one study. ``grid`` runs a grid.

Both end in ``results``, which ``outputs`` writes to their folder with the help of ``ranking``, ``summary``, ``winner``
and ``report``. ``gain`` says how sure a difference between runs is, for them and for ``comparison``.
"""
