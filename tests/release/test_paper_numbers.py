import pytest

from tests.release import probes
from tests.release.pinned import FIRST, FOLDERS, assert_holds, pinned


@pytest.mark.parametrize("case", probes.PAPER_CASES)
def test_the_papers_method_gives_the_releases_numbers(case):
    # Training compounds the rounding, which differs between processors.
    assert_holds(probes.paper_numbers(case, FOLDERS[FIRST]), pinned(FIRST, "paper.json")[case], rel=1e-4)
