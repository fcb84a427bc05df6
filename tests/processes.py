"""Real child processes that start in a fraction of a second, because the libraries are already imported.

They are forked from a server that has imported torch and the like, but nothing of chordnet. A test of what happens at
start-up or at exit needs a process from ``subprocess`` instead.
"""

import multiprocessing
import os
import signal
import sys
import tempfile

_LIBRARIES = ["torch", "torch._dynamo", "numba", "hydra", "mir_eval", "scipy.optimize", "scipy.signal"]
COMMAND = "import sys; from chordnet.cli import main; sys.exit(main(sys.argv[1:]))"


def _run(code, arguments, environment, folder, output):
    os.setsid()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[:0] = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))
    sys.argv = ["-c", *arguments]

    descriptor = os.open(output, os.O_WRONLY | os.O_APPEND)
    os.dup2(descriptor, 1)
    os.dup2(descriptor, 2)

    # A background shell and nohup pass on "ignore".
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    exec(code, {"__name__": "__main__"})


class Forked:
    """Runs ``code`` as ``python -c`` would, in a process group of its own. Its methods are those of ``Popen``."""

    def __init__(self, code, *arguments, env=None, cwd=None):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_LIBRARIES)

        self._output = tempfile.NamedTemporaryFile("r")  # noqa: SIM115
        settings = (code, [str(word) for word in arguments], dict(env or os.environ), cwd or os.getcwd())
        self._process = context.Process(target=_run, args=(*settings, self._output.name))
        self._process.start()
        self.pid = self._process.pid

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def communicate(self, timeout=300):
        """Wait for the end. Standard error is part of the first result."""
        self._process.join(timeout)
        self._output.seek(0)
        output = self._output.read()
        assert self.returncode is not None, f"it is still running after {timeout} s:\n{output}"
        return output, None
