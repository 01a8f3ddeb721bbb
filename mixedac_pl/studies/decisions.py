"""Whether rankings and verdicts lead to the right decision. Both go through ``compare`` and ``evaluate``."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import pandas as pd
import torch

from mixedac_pl.evaluation import Verdict, compare, evaluate
from mixedac_pl.functional.ranking import rank_correlation, regret_at_k
from mixedac_pl.studies.outputs import Output, Table
from mixedac_pl.studies.study import Method, Row, Study, Trial
from mixedac_pl.studies.summaries import across, summarize

_RANKING_SCORES = {
    "spearman": "Spearman correlation of estimated and true values",
    "regret": "Regret@1: the true value lost by taking the policy with the highest estimate",
    "spread": "For scale: the best policy's true value less the worst's",
    "separated": "Share of pairs that the joint intervals separate",
    "misordered": "Share of logs on which some separated pair is in the wrong order",
}


@dataclass(frozen=True)
class Ranking(Study):
    """Ranks each problem's graded policies from one log, by their value at its starts."""

    def run(self, trial: Trial, method: Method) -> Iterable[Row]:
        """Compare the policies, and score the order against their true values."""
        graded = trial.problem.graded_targets()
        policies, truth = {one.name: one.policy for one in graded}, {one.name: one.value for one in graded}
        comparison = compare(trial.episodes, policies, trial.problem.gamma, method=method.build(), seed=trial.seed)
        values = [(result.value, truth[name]) for name, result in comparison.results.items()]
        estimated, true = torch.tensor(values, dtype=torch.float64, device="cpu").T
        pairs = [pair for pair in comparison.pairs if pair.first in truth and pair.second in truth]
        separated = [pair for pair in pairs if pair.verdict is Verdict.BETTER]
        yield {
            "spearman": float(rank_correlation(estimated, true)),
            "regret": float(regret_at_k(estimated, true)),
            "spread": float(true.max() - true.min()),
            "separated": len(separated) / len(pairs),
            "misordered": any(truth[pair.first] < truth[pair.second] for pair in separated),
            "estimates": estimated.tolist(),
        }

    def report(self, rows: pd.DataFrame) -> Iterable[Output]:
        """The mean of each score over logs."""
        for score, title in _RANKING_SCORES.items():
            table = summarize(rows, score)
            yield Table(score, title, table, view=across(table))


@dataclass(frozen=True)
class NullVerdict(Study):
    """Evaluates the logger itself, so that any verdict of better or worse is a false alarm."""

    def run(self, trial: Trial, method: Method) -> Iterable[Row]:
        """Ask once with the logger's probabilities in the log, and once without them."""
        problem, hidden = trial.problem, replace(trial.episodes, behavior_logprob=None, behavior_probs=None)
        for probabilities, episodes in (("logged", trial.episodes), ("estimated", hidden)):
            result = evaluate(episodes, problem.gamma, problem.behavior, method=method.build(), seed=trial.seed)
            low, high = result.difference.interval
            yield {
                "probabilities": probabilities,
                "verdict": result.verdict.value,
                "right": result.verdict in (Verdict.CANNOT_TELL, Verdict.NO_DIFFERENCE),
                "difference": result.difference.value,
                "half_width": (high - low) / 2,
            }

    def report(self, rows: pd.DataFrame) -> Iterable[Output]:
        """How often no difference was claimed."""
        table = summarize(rows, "right", by=("problem", "method", "probabilities"))
        title = 'Share of logs with the verdict "cannot tell" or "no difference"'
        yield Table("right", title, table, view=across(table, down=("method", "probabilities")))
