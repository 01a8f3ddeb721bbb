import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

from mixedac_pl.evaluation import compare, evaluate
from tests.samples import MeanOnly, Myopic, Weighted, shop

ODD = '<script>alert("x")</script>'


class Page(HTMLParser):
    """The tags, the text and the text of the plots, as a browser would see them."""

    def __init__(self, source):
        super().__init__()
        self.tags, self.text, self.plots, self.links = [], "", [], []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(self.links[-1].partition(",")[2]))
            self.plots.append(" ".join("".join(part.itertext()) for part in svg.iterfind(".//{*}text")))

    def handle_data(self, data):
        if self.lasttag not in ("style", "title"):
            self.text += data


@pytest.fixture(scope="module")
def odd_result():
    log = shop().rename(columns={"state_need": "state_$a_$\\x<b>\x1b需"}).replace({"pro": "$\\frac$", "basic": "<i>&"})
    query = log.filter(like="state").head(9).assign(reference_value=1.0)
    method = Myopic(("odd", ODD, "Look again."))
    return evaluate(log.replace({"call": ODD}), 0, ODD, query, method)


@pytest.fixture(scope="module")
def page(odd_result):
    return Page(odd_result.to_html())


def test_the_verdict_and_whether_to_trust_it_come_before_any_plot(page):
    assert page.tags.index("h1") < page.tags.index("table") < page.tags.index("img")
    assert re.search(r"better than the logger\s+The target's .* higher.*\s+Treat this with caution", page.text)


def test_every_plot_is_there_with_its_caption_and_nothing_is_fetched(page):
    assert len(page.plots) == page.tags.count("figcaption") == 9
    assert all(link.startswith("data:") for link in page.links)
    assert "Plots left out" not in page.text


def test_names_and_labels_stay_text_in_the_page_and_its_plots(page):
    assert not {"script", "b", "i"} & set(page.tags)
    assert ODD in page.text
    assert "\x1b" not in page.text
    for name in ("state_$a_$\\x<b>\\x1b需", "$\\frac$", "<i>&"):
        assert name in page.plots[1]


def test_a_method_with_one_number_gets_a_page_that_says_what_is_missing():
    page = Page(evaluate(shop(), 0, method=MeanOnly()).to_html())
    assert len(page.plots) == 1
    assert "gives no interval" in page.text
    assert "reports no held-out residuals" in page.text


def test_a_notebook_gets_a_fragment_whose_styles_stay_inside_it(odd_result):
    fragment = odd_result._repr_html_()
    assert '" is better than the logger' in Page(fragment).text
    assert not {"html", "body", "script"} & set(Page(fragment).tags)
    selectors = re.findall(r"([^{}]+)\{", fragment.partition("<style>")[2].partition("</style>")[0])
    assert all(part.strip().startswith((".mixedac", "@media")) for rule in selectors for part in rule.split(","))


def test_each_further_question_gets_its_table_and_plot():
    log = shop(100).assign(cost=1.0).replace({"pro": ODD})
    asked = {"by": "state_plan", "distribution": True, "confounding": 2, "reward": ["reward", "cost"]}
    page = Page(evaluate(log, 0, "call", method=Weighted(), **asked).to_html())
    for title in ("Outcomes", "By state_plan (cost)", "Spread of returns (reward)", "Hidden confounding (reward)"):
        assert title in page.text
    assert "basic" in page.plots[1]
    assert "chance of at most" in page.plots[2]
    assert "factor on the odds" in page.plots[3]
    assert "script" not in page.tags


def test_a_comparison_has_its_own_page():
    comparison = compare(shop(), {ODD: "call", "$never$": "wait"}, gamma=0, method=Myopic())
    page = Page(comparison.to_html())
    assert f'"{ODD}" is the best of the 3 policies' in page.text
    assert "logger vs $never$" in page.text
    assert "$never$" in page.plots[0]
    assert "script" not in page.tags + Page(comparison._repr_html_()).tags
