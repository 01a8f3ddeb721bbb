"""Whether the past tells more about the next step than the state does."""

import torch
from torch import Tensor

from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.functional.moments import whitener
from mixedac_pl.modules.kernel_features import GaussianKernel, KernelFeatures
from mixedac_pl.modules.linear_value import with_intercept
from mixedac_pl.modules.outlook import Outlook

__all__: list[str] = []

_COLUMNS = 64
# How many of its standard errors, taken over the folds, a gain must reach.
_EVIDENCE = 4.0


def past_share(outlook: Outlook) -> float:
    """The largest share of variance, in the reward or in a state column's change, that only the past explains.

    Two regressions are compared on held-out folds. One sees the state and the action. The other also sees the action
    history, the last reward and the last change of state. Shares that could be chance count as 0.
    """
    states, folds = outlook.forgetful, outlook.folds
    features = KernelFeatures(GaussianKernel(2.0), landmarks=96, linear=True)
    features.fit(states)
    varying = (states.std > 0).nonzero()[:_COLUMNS, 0]
    memory = slice(len(states.std) - outlook.history.width, None)
    outcomes = len(varying) + 1

    def sums(batch: FoldBatch) -> list[Tensor]:
        episodes = batch.tuples.episodes
        change = ((episodes.next_state - episodes.state) * states.inverse_std)[:, varying]
        outcome = torch.cat([change, episodes.reward[:, None]], 1)
        present = [features(episodes.state), outlook.history.encode(episodes.action)]
        rows = torch.cat([*present, episodes.state[:, memory], outcome.roll(1, 0), outcome], 1)
        rows = with_intercept(rows[(episodes.position > 0) & ~episodes.is_terminal], True)
        return [(torch.arange(folds.count) == batch.fold).to(rows)[:, None, None] * (rows.T @ rows)]

    (grams,) = folds.total([sums(batch) for batch in outlook.batches])
    grams = _standardized(grams)
    past_end = grams.shape[1] - outcomes
    errors = [
        _held_out_error(grams, inputs, outcomes) for inputs in (past_end - outcomes - outlook.history.width, past_end)
    ]
    gain = errors[0] - errors[1]
    evident = gain.mean(0) > _EVIDENCE * gain.std(0) / len(gain) ** 0.5
    return float((gain.sum(0) * evident).max())


def _standardized(grams: Tensor) -> Tensor:
    """From folds' Gram matrices whose last column is the constant, those of centered columns with unit sums of squares."""
    total = grams.sum(0)
    centering = torch.eye(len(total)).to(total)[:, :-1]
    centering[-1] = -total[-1, :-1] / total[-1, -1].clamp(min=1)
    grams = centering.T @ grams @ centering
    squares = grams.sum(0).diagonal()
    scale = torch.where(squares > 1e-10 * total.diagonal()[:-1], squares.rsqrt(), 0)
    return grams * scale * scale[:, None]


def _held_out_error(grams: Tensor, inputs: int, outcomes: int) -> Tensor:
    """The ``[folds, outcomes]`` squared errors of a regression of the last columns on the first."""
    train = grams.sum(0) - grams
    root = whitener(train[:, :inputs, :inputs], jitter=1e-3)
    slope = root.mT @ (root @ train[:, :inputs, -outcomes:])
    explained = slope * (2 * grams[:, :inputs, -outcomes:] - grams[:, :inputs, :inputs] @ slope)
    return grams.diagonal(dim1=1, dim2=2)[:, -outcomes:] - explained.sum(1)
