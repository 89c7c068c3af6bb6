import pytest

from tests.comfyui import small_model
from tests.comfyui.server import require_comfyui, running_comfyui


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    require_comfyui()
    return small_model.save_files(tmp_path_factory.mktemp("comfyui"))


@pytest.fixture(scope="session")
def comfyui(files, tmp_path_factory):
    with running_comfyui(files.models, tmp_path_factory.mktemp("scratch")) as server:
        yield server
