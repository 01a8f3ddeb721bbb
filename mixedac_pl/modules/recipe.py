"""One way to fit a value function to given features."""

from collections.abc import Callable, Sequence

from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.functional.moments import critic_moment
from mixedac_pl.functional.system import System
from mixedac_pl.modules.features.basis import Basis
from mixedac_pl.modules.portable import Portable
from mixedac_pl.modules.residuals import CenteredResidual, Residual, TracedResidual

# From the features of some steps to the ``[n, J]`` functions that their residuals are tested against.
Critic = Callable[[Basis], Tensor]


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


def moment_system(
    basis: Basis, critic: Tensor, residual: Residual, gamma: float, weight: Tensor | None = None, *, whiten: bool = True
) -> System:
    """Some steps' share of the moment equations.

    Args:
        basis: The ``[n, D]`` features of the value.
        critic: The ``[n, J]`` functions that residuals are tested against.
        residual: Gives both ends of alpha.
        gamma: The discount.
        weight: ``[n]``, on the steps. None weights them alike.
        whiten: Whether to sum the critic's products with itself too.
    """
    tuples, ratios = basis.tuples, basis.ratios
    weight = tuples.counted.to(critic) if weight is None else weight * tuples.counted
    tested = critic * weight[:, None]
    slope, offset = residual.moment_sums(tuples, ratios, tested, basis.before, basis.after, gamma=gamma)
    gram = critic_moment(critic, tested * ratios[0, :, None]) if whiten else critic.new_zeros(0)
    return System(tuples.counted.sum().to(weight), weight.sum(), slope, offset, gram)
