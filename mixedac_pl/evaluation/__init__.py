"""From a log to an answer: the estimators, and ``evaluate`` and ``compare``, which run them."""

from mixedac_pl.evaluation.api import compare, evaluate
from mixedac_pl.findings.quantities import Quantity, Verdict
from mixedac_pl.results.comparison import Comparison
from mixedac_pl.results.result import Result
from mixedac_pl.results.storage import load

__all__ = ["Comparison", "Quantity", "Result", "Verdict", "compare", "evaluate", "load"]
