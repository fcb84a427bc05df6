import filelock
import pytest
from helpers import cli


@pytest.fixture(scope="session")
def hub_folder(tmp_path_factory, worker_id):
    """The bundled model as a folder for the Hub. It takes half a minute, so the processes of one test run share it."""
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "shared-hub"
    with filelock.FileLock(folder.with_suffix(".lock")):
        if not (folder / "README.md").exists():
            assert cli("export", "--format", "hub", "--out", folder) == 0
    return folder
