from tests.generated.judging import half_widths_off, judge


def test_a_proposal_truly_gains_what_it_says():
    record = judge(4, improve=True)
    gain = next(number for number in record["numbers"] if number["quantity"] == "gain")
    assert gain["truth"] > 0
    assert gain["verdict"] == "better"
    assert max(map(half_widths_off, record["numbers"])) < 2
