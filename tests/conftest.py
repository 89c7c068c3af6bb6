import os
import tempfile

import pytest
from hypothesis import settings

from amco_ray.cli.main import run
from amco_ray.runtime.session import ray_session
from amco_ray.runtime.verbosity import set_verbosity
from tests.commands import Finished, Serving
from tests.service.harness import Local, Scripted

os.environ["HF_HUB_OFFLINE"] = "1"
os.environ.pop("AMCO_API_KEY", None)
_STATE = tempfile.TemporaryDirectory(prefix="amco-state-")
os.environ["XDG_STATE_HOME"] = _STATE.name
settings.register_profile("quick", max_examples=150, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Group the tests for `make test`'s two processes, so that no shared fixture starts twice."""
    for item in items:
        uses_ray = {"shared_ray", "service"} & set(item.fixturenames)
        group = "ray" if uses_ray else item.nodeid.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture
def amco(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        capsys.readouterr()
        status = run([str(argument) for argument in arguments])
        return Finished(status, *capsys.readouterr())

    return call


@pytest.fixture(scope="module")
def local():
    """A station and an emulated worker, in this process."""
    with Local(Scripted(per_image_s=0.001)) as running:
        yield running


@pytest.fixture(scope="session")
def shared_ray():
    set_verbosity(False)
    with ray_session(cpus=4):
        yield


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """`amco serve` itself, with the demo model on two nodes. Its end is checked too."""
    log = tmp_path_factory.mktemp("log")
    with Serving("--nodes", 2, "--log-dir", log) as serving:
        serving.log = log
        yield serving
        serving.ends_cleanly_on_sigterm()
