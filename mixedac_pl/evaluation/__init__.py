"""From a log to an answer: the estimators, and ``evaluate`` and ``compare``, which run them."""

from mixedac_pl.evaluation.api import compare, evaluate
from mixedac_pl.evaluation.comparison import Comparison
from mixedac_pl.evaluation.pairing import Quantity, Verdict
from mixedac_pl.evaluation.result import Result
from mixedac_pl.evaluation.storage import load

__all__ = ["Comparison", "Quantity", "Result", "Verdict", "compare", "evaluate", "load"]
