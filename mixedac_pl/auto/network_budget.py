"""Whether a log is worth a network, and how large a one. Training it is about half the time of a fit."""

from torch import Tensor

from mixedac_pl.auto.candidates import CandidateBasis
from mixedac_pl.auto.ranking import Ranking, short_residual
from mixedac_pl.auto.sample import SelectionSample
from mixedac_pl.modules.features.basis import side_by_side
from mixedac_pl.modules.features.kernel import QuadraticKernel

__all__: list[str] = []

# A network needs this many steps, and this many for each input column.
_FEW_STEPS, _STEPS_EACH = 1000, 10
# Landmarks lie densely in so many columns of state and action, and closely enough to show a bend in so many.
_DENSE, _CLOSE = 3, 10
_EXACT = 1e-4
# A network gets its own settings on a sample of this size.
_USUAL_STEPS = 6000


def kernels_suffice(ranking: Ranking, sample: SelectionSample) -> bool:
    """Whether a network would have nothing to add to these action values."""
    inputs = int(sample.forgetful.std.count_nonzero()) + sample.action[0].numel()
    if sample.is_table or sample.steps < _FEW_STEPS or not _DENSE < inputs <= sample.folds.steps / _STEPS_EACH:
        return True
    if sample.is_single and not sample.has_weak_overlap:
        # The ratios settle a single decision.
        return True
    if inputs <= _CLOSE and len(ranking.fits) > 1 and ranking.mixture().weight_of(_is_quadratic) > 0.5:
        return True

    def squares(place: int) -> list[Tensor]:
        values = side_by_side([fit.held_out[place] for fit in ranking.fits])
        return [values.tuples.counted.to(values.before) @ short_residual(values, sample.gamma).square()]

    (left,) = sample.folds.ranks.total(map(squares, range(len(sample.batches))))
    return bool(left.min() < _EXACT * left.max())


def effort(sample: SelectionSample) -> float:
    """The factor on a network's size and training, which grow with the log."""
    return min(max((sample.folds.steps / _USUAL_STEPS) ** (1 / 3), 0.5), 1.0) * sample.growth**0.5


def _is_quadratic(basis: CandidateBasis) -> bool:
    return isinstance(getattr(basis.features.features, "kernel", None), QuadraticKernel)
