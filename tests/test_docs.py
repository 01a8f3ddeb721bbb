import re
from pathlib import Path

import pytest
import torch

from mixedac_pl import AutoEstimator, evaluate
from tests.chains import GAMMA, Chain

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_code_on_the_modules_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/modules.md").read_text(), re.DOTALL)), names)
    state, reference = names["data"].queries
    for fitted in (names["value"], names["model"]):
        # No constant could do as well, not even the true mean.
        assert (fitted(state) - reference).square().mean() < reference.var(correction=0)
        assert torch.equal(fitted(names["table"]), fitted(state))
    assert names["own"].estimate.value == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_between_pages_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_parts_on_the_architecture_page_make_an_estimator():
    names = {"__name__": "example"}
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL)[0], names)
    assert names["result"].diagnostics.chosen["features"] == "Squares (100%)"
    # On the page's problem the target is worth what the behavior policy is, so it takes another to tell them apart.
    chain = Chain()
    true, logged = (float(chain.value(policy).mean()) for policy in (chain.target, chain.behavior))
    found = evaluate(chain.record(1000, 10), GAMMA, method=AutoEstimator(names["search"]))
    assert found.value == pytest.approx(true, abs=0.05 * abs(true - logged))


def test_the_site_and_the_readme_list_every_page_in_one_order():
    on_site = re.findall(r": ([a-z0-9-]+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
    table = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Documentation")[2]
    assert on_site == ["index.md", *re.findall(r"\(docs/([\w-]+\.md)\)", table)]
    assert sorted(on_site[1:]) == [page.name for page in PAGES[1:]]
