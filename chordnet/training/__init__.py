"""Training chord, rhythm and form models.

A run goes through these modules in order:

1. ``entry`` takes the user's overrides, and ``overrides`` and ``config`` compose a config from them with Hydra.
2. ``preparation`` checks the config against ``settings`` and builds the model.
3. ``run`` opens the ``run_folder``, reads the ``datasets`` into a ``job``, and hands each stage to the ``loop``.
4. ``stages`` says what an epoch does, with ``criteria``, ``estimation`` and ``validation``. ``rhythm`` and ``form`` do
   so for the other ``kinds`` of model. The loop takes each ``step`` with the ``optimiser``, and saves the state before
   it heeds ``signals``.

``distributed`` shares a run between processes, and ``search`` makes many runs, as a grid or a sweep.
"""
