"""The paper's claims, as tests on the studies' summary tables."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from mixedac_pl.studies.outputs import markdown

# Gives the lines of a study's table that match a filter. The table is empty where the study was not run.
Tables = Callable[..., pd.DataFrame]

# With fewer repetitions than this, nothing is said.
_FEWEST = 5
_WORDS = {
    "yes": "held",
    "yes so far": "held so far",
    "no": "failed",
    "no so far": "failed so far",
    "not settled": "not settled",
}


class Claim(NamedTuple):
    """A statement, and the evidence on it.

    Attributes:
        text: What is claimed.
        evidence: For each problem that was run, ``yes``, ``no`` or ``not settled``, and the repetitions.
        least: With fewer repetitions than this, an answer holds only ``so far``.
    """

    text: str
    evidence: dict[str, tuple[str, int]]
    least: int = 20

    @property
    def verdicts(self) -> dict[str, tuple[str, int]]:
        """The evidence, worded by how much of it there is."""

        def word(said: str, count: int) -> str:
            if said == "not settled" or count < _FEWEST:
                return "not settled"
            return said if count >= self.least else f"{said} so far"

        return {name: (word(said, count), count) for name, (said, count) in self.evidence.items()}

    @property
    def overall(self) -> str:
        """The verdicts in a few words."""
        answers = [answer for answer, _ in self.verdicts.values()]
        counts = [f"{word} on {answers.count(key)}" for key, word in _WORDS.items() if key in answers]
        return ", ".join(counts) or "not run"


def claims(table: Tables) -> list[Claim]:
    """Judge every claim."""

    def beats(study: str, name: str, method: str, against: str) -> dict[str, tuple[str, int]]:
        return _by_interval(table(study, name, method=method, against=against), sign=-1)

    normalized = table("ratios", "paired", method="mixed_ac", against="plain_exact")
    found = [
        Claim("Mixing trades bias for variance", _trade(table("alpha", "bias_variance", method="mixed_ac"))),
        Claim("The adaptive critic helps at alpha 0", _by_interval(table("critic", "gain", alpha=0.0), sign=1)),
        Claim("Self-normalization lowers the error", _by_interval(normalized, sign=-1)),
        Claim("Mixed-AC beats FQE", beats("pointwise", "paired_mse", "mixed_ac", "fqe")),
        Claim("Mixed-AC beats kernel BRM", beats("pointwise", "paired_mse", "mixed_ac", "kernel_brm")),
    ]
    for against, name in (("dual_dice", "DualDICE"), ("gen_dice", "GenDICE"), ("best_dice", "BestDICE")):
        found.append(Claim(f"Mixed-AC beats {name}", beats("scalar", "paired_error", "mixed_ac", against), least=5))
    return found


def verdict_table(found: list[Claim], problems: dict[str, str]) -> str:
    """One line a claim, and one column a problem."""
    lines = [
        {"claim": claim.text, "verdict": claim.overall}
        | {
            problems[name]: f"{answer} ({count})"
            for name, (answer, count) in claim.verdicts.items()
            if name in problems
        }
        for claim in found
    ]
    return markdown(pd.DataFrame(lines, columns=["claim", "verdict", *problems.values()]))


def _by_interval(table: pd.DataFrame, sign: int) -> dict[str, tuple[str, int]]:
    """``yes`` where the 95% interval lies wholly on the side of 0 that ``sign`` names, ``no`` on the other."""

    def judge(line: Any) -> str:
        ends = (sign * line.low, sign * line.high)
        return "yes" if all(end > 0 for end in ends) else "no" if all(end < 0 for end in ends) else "not settled"

    return {line.problem: (judge(line), line.repetitions) for line in table.itertuples()}


def _trade(table: pd.DataFrame) -> dict[str, tuple[str, int]]:
    """``yes`` where the highest alpha has less bias and more variance than the lowest."""
    verdicts = {}
    for problem, own in table.groupby("problem", sort=False) if len(table) else ():
        own = own.sort_values("alpha")
        # The square of a mean over R repetitions holds 1 / R of the variance.
        bias, variance = own["squared_bias"] - own["variance"] / own["repetitions"], own["variance"]
        traded = bias.iloc[-1] < bias.iloc[0] and variance.iloc[-1] > variance.iloc[0]
        answer = "not settled" if variance.isna().any() else "yes" if traded else "no"
        verdicts[str(problem)] = (answer, int(own["repetitions"].iloc[0]))
    return verdicts
