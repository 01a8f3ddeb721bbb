"""One way to fit a value function to given features."""

from collections.abc import Sequence

from torch import Tensor, nn

from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.errors import InputError
from mixedac_pl.functional.equations import discounted_path
from mixedac_pl.functional.moments import weighted_gram
from mixedac_pl.functional.ratios import step_ratios
from mixedac_pl.functional.system import System, at_alpha
from mixedac_pl.modules.critic import ConditionalMeanModule
from mixedac_pl.modules.portable import Portable
from mixedac_pl.modules.residuals import CenteredResidual, Residual, TracedResidual
from mixedac_pl.modules.value import MixedACValueModule


class Recipe(Portable):
    """One way to fit a value function to given features, with an intercept and whitened moments.

    Args:
        focus: How far the steps' weights lean toward the queries, from 0 (not at all) to 1.
        residual: Its two ends. By default the centered one-step residual is both.
        alphas: The weights of the far end to try.
    """

    def __init__(self, focus: float = 0.0, residual: Residual | None = None, alphas: Sequence[float] = (0.0,)) -> None:
        if not alphas or not all(0 <= share <= 1 for share in (focus, *alphas)):
            raise InputError(f"focus and each alpha must lie in [0, 1]. Got {focus=} and {alphas=}.")
        self.focus, self.residual, self.alphas = focus, residual or TracedResidual(horizon=1), tuple(alphas)

    @property
    def is_one_step(self) -> bool:
        """Whether its only residual is the centered one of one step."""
        return not any(self.alphas) and isinstance(self.residual, CenteredResidual | TracedResidual)

    def reach(self, alpha: float, most: float) -> float:
        """About how many steps the residual looks ahead at an alpha, up to ``most``."""
        return min(getattr(self.residual, "horizon", 2) or most, most) if alpha else 1

    def module(
        self, features: nn.Module, gamma: float, critic: ConditionalMeanModule | None = None
    ) -> MixedACValueModule:
        """The value module with these settings."""
        return MixedACValueModule(features, gamma, self.alphas, critic, 0.0, "exact", self.residual, True, True)

    def sums(self, batch: FoldBatch, critic: Tensor, features: Tensor, following: Tensor, gamma: float) -> System:
        """The system of a batch whose critic and features are at hand."""
        tuples, weight = batch.tuples, batch.weight(self.focus)
        ratios, tested = step_ratios(tuples.log_ratio, tuples.episodes.is_last), critic * weight[:, None]
        moments = self.residual.moment_sums(tuples, ratios, tested, features, following, gamma)
        return System(weight.new_tensor(len(tuples)), weight.sum(), *moments, weighted_gram(critic, weight * ratios[0]))

    def solve(self, sums: Sequence[Tensor], alpha: float, ridges: Tensor, offsets: Tensor | None = None) -> Tensor:
        """The ``[R, D, 1]`` coefficients for ``[R]`` ridges, or their response to ``[ends, J, K]`` other offsets."""
        system = System(*sums)
        return discounted_path(system, alpha, ridges, at_alpha(system.offset if offsets is None else offsets, alpha))
