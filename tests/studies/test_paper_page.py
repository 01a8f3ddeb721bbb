from pathlib import Path

import pandas as pd
import pytest

from benchmarks.paper_page.claims import claims
from benchmarks.paper_page.page import write_results
from mixedac_pl import InputError

DOCS = Path(__file__).parents[2] / "docs"


def verdicts(study, table):
    found = claims(lambda asked, name, **where: table if asked == study else pd.DataFrame())
    return {claim.text: claim for claim in found}


def test_a_verdict_follows_the_interval_given_enough_repetitions():
    ends = {"low": [-2, 1, -1, None, -2, 1], "high": [-1, 2, 1, None, -1, 2]}
    table = pd.DataFrame({"problem": list("abcdef"), "repetitions": [20, 20, 20, 20, 4, 19], **ends})
    beats = verdicts("pointwise", table)["Mixed-AC beats FQE"]
    assert [answer for answer, _ in beats.verdicts.values()] == ["yes", "no", *["not settled"] * 3, "no so far"]
    assert beats.overall == "held on 1, failed on 1, failed so far on 1, not settled on 3"
    helps = verdicts("critic", table)
    assert helps["The adaptive critic helps at alpha 0"].verdicts["b"] == ("yes", 20)
    assert helps["Mixed-AC beats FQE"].overall == "not run"


def test_a_trade_needs_less_bias_and_more_variance():
    parts = {"squared_bias": [2, 1, 2, 1, 1, 2], "variance": [1, 2, 2, 1, 1, 2]}
    table = pd.DataFrame({"problem": list("aabbcc"), "alpha": [0, 1] * 3, "repetitions": 20, **parts})
    trade = verdicts("alpha", table)["Mixing trades bias for variance"]
    assert [answer for answer, _ in trade.verdicts.values()] == ["yes", "no", "no"]


def test_the_committed_page_is_what_its_tables_give(tmp_path):
    write_results(DOCS / "paper-results", tmp_path / "paper-results.md")
    assert (tmp_path / "paper-results.md").read_text(encoding="utf-8") == (DOCS / "paper-results.md").read_text(
        encoding="utf-8"
    )


def test_a_page_says_what_failed_and_what_was_not_run(tmp_path):
    (tmp_path / "out/alpha").mkdir(parents=True)
    (tmp_path / "out/alpha/budget.csv").write_text("problem,method,run,failed,seconds\nenv1,mixed_ac,7,2,1.0\n")
    write_results(tmp_path / "out", tmp_path / "page.md")
    page = (tmp_path / "page.md").read_text(encoding="utf-8")
    assert "2 repetitions failed" in page
    assert "| Mixed-AC beats FQE | not run |" in page


def test_a_page_keeps_the_two_set_ups_apart_and_leaves_out_stored_figures_of_auto(tmp_path):
    head = "problem,method,repetitions,mean,stderr\n"
    for study, mean in (("pointwise-replica", 0.16722), ("pointwise", 77)):
        (tmp_path / study).mkdir()
        (tmp_path / study / "budget.csv").write_text("problem,method,run,failed,seconds\ndoor_open,mixed_ac,7,0,1\n")
        (tmp_path / study / "mse.csv").write_text(f"{head}door_open,mixed_ac,7,{mean},\ndoor_open,auto,7,4321,\n")
    write_results(tmp_path, tmp_path / "page.md")
    page = (tmp_path / "page.md").read_text(encoding="utf-8")
    assert page.index("| mixed_ac | 0.167 (7) | - | - | - |") < page.index("| mixed_ac | - | - | 77 (7) |")
    assert "| pointwise | mixed_ac | 2 |" in page
    assert "4321" not in page
    assert (tmp_path / "page/pointwise-replica/mse.csv").is_file()


@pytest.mark.parametrize("name", ["notes.md", "page.txt"])
def test_a_page_replaces_only_an_earlier_page(tmp_path, name):
    (tmp_path / "notes.md").write_text("mine")
    with pytest.raises(InputError, match="not a results page"):
        write_results(DOCS / "paper-results", tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
