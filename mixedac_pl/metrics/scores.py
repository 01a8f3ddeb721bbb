"""The validation scores of alpha."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from mixedac_pl.functional.scores import ScoreSums, critic_scaled_score, studentized_score
from mixedac_pl.metrics.base import SummedMetric


class AlphaScores(SummedMetric):
    """The ``critic_scaled`` and ``studentized`` scores of candidates fitted at ``alphas``."""

    def __init__(self, alphas: Sequence[float], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.alphas = tuple(alphas)
        for name in ScoreSums._fields:
            self.add_sum(name)

    def update(self, sums: ScoreSums) -> None:
        """Add the ``score_sums`` of a batch. Every rank must call this, if only with an empty batch's."""
        self.accumulate(**sums._asdict())

    def compute(self) -> dict[str, Tensor]:
        """One score for each alpha, by rule."""
        sums = ScoreSums(*(getattr(self, name) for name in ScoreSums._fields))
        alphas = sums.products.new_tensor(self.alphas)
        return {"critic_scaled": critic_scaled_score(sums, alphas), "studentized": studentized_score(sums)}
