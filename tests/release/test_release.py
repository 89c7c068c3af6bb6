"""What was released stays. Never edit a release's lists; add them for each new release.

`tests/data/releases` has the names that each release offered, and `tests/data/answers` has what its
service and commands answered. Its stored files are tested in `tests/files/test_stored_formats.py`.
"""

import pytest

from tests.commands import DATA
from tests.release.answers import answers
from tests.release.surface import surface

RELEASES = sorted(path.stem for path in (DATA / "releases").iterdir())


def released(folder, release):
    return set((DATA / folder / f"{release}.txt").read_text().splitlines())


@pytest.fixture(scope="module")
def offered():
    return surface()


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_released_is_removed_or_renamed(offered, release):
    missing = released("releases", release) - offered
    assert sorted(line for line in missing if not line.startswith("required")) == []


@pytest.mark.parametrize("release", RELEASES)
def test_no_released_function_needs_a_new_argument(offered, release):
    names = released("releases", release)
    new = [line for line in offered - names if line.startswith("required: ")]
    assert [line for line in new if line.split()[1].partition("(")[0] in names] == []


def test_every_answer_keeps_its_status_keys_and_types(service, amco):
    answered = answers(service.url, lambda *arguments: amco(*arguments).json())
    missing = {release: sorted(released("answers", release) - answered) for release in RELEASES}
    assert missing == {release: [] for release in RELEASES}
