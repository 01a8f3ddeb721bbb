import pytest

from tests.generated.judging import half_widths_off, judge


@pytest.mark.parametrize("seed", [4, 13])
def test_a_proposal_truly_gains_what_it_says(seed):
    record = judge(seed, improve=True)
    gain = next(number for number in record["numbers"] if number["quantity"] == "gain")
    assert gain["truth"] > 0
    assert gain["verdict"] == "better"
    assert max(map(half_widths_off, record["numbers"])) < 2
