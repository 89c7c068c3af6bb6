"""What was released stays. Never edit a release's list; add one for each new release."""

import pytest

from tests.commands import DATA
from tests.release.surface import surface


@pytest.fixture(scope="module")
def offered():
    return surface()


@pytest.fixture(params=sorted((DATA / "releases").iterdir()), ids=lambda path: path.stem)
def released(request):
    return set(request.param.read_text().splitlines())


def test_nothing_released_is_removed_or_renamed(offered, released):
    assert sorted(line for line in released - offered if not line.startswith("required")) == []


def test_no_released_function_needs_a_new_argument(offered, released):
    new = [line for line in offered - released if line.startswith("required: ")]
    assert [line for line in new if line.split()[1].partition("(")[0] in released] == []
