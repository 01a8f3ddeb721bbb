"""Each trap on a generated log. ``benchmarks/reading_traps.py`` tries many, and the logs without a trap."""

import pytest

from tests.generated.cases import draw_case
from tests.generated.traps import TRAPS, judge_trap, seeds_for


@pytest.mark.parametrize("name", TRAPS)
def test_a_trap_gets_the_clean_episodes_or_a_refusal_that_names_it(name):
    assert judge_trap(draw_case(next(seeds_for(name))), name) in ("right", "refused")
