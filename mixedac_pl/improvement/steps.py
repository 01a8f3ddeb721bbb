"""What a learner is given: some of a log's steps, as plain arrays."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from mixedac_pl.errors import InputError
from mixedac_pl.estimand import Estimand
from mixedac_pl.improvement.policy import AllowedActions
from mixedac_pl.improvement.trees import support_of
from mixedac_pl.logs import Log, StateEncoder
from mixedac_pl.policies.stated import action_values

FOLDS = 5
_MOST_STEPS, _MOST_CELLS = 250_000, 2**25
_LONGEST_DISCOUNT = 0.99


@dataclass(frozen=True, eq=False)
class Steps:
    """``n`` steps among ``A`` actions.

    Attributes:
        encoder: That of the states.
        codes: ``[n, columns]``, the states with one number for each of the user's columns.
        state: ``[n, d]``, the same encoded.
        action: ``[n]`` places among the labels.
        reward: ``[n]``, shifted so that the best actions stay and the mean is 0.
        sampling: ``[n]``, the log's sampling weights, or 1.
        chance: ``[n]``, the logged chance of a single decision's action, if there is one.
        weight: ``[n]``, what each step counts for in a fit. It is 0 without a recorded reward, and for a barred action.
        following: ``[n, d]``, the next states.
        discount: ``[n]``, what the next state's value counts for. It is 0 after an ending.
        fold: ``[n]``, from 0 to ``FOLDS - 1``, and the same for all of an episode if there are enough.
        support: Where each action may be proposed.
        allowed: ``[n, A]``, what that says of the next states.
        levels: ``[A]``, the actions as numbers, if their labels are.
    """

    encoder: StateEncoder
    codes: np.ndarray
    state: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    sampling: np.ndarray
    chance: np.ndarray | None
    weight: np.ndarray
    following: np.ndarray
    discount: np.ndarray
    fold: np.ndarray
    support: AllowedActions
    allowed: np.ndarray
    levels: np.ndarray | None

    def without(self, fold: int) -> "Steps":
        """The steps of the other folds, dealt anew."""
        kept = self.fold != fold
        fields = {
            name: one[kept] for name, one in vars(self).items() if isinstance(one, np.ndarray) and name != "levels"
        }
        return replace(self, **fields | {"fold": np.arange(kept.sum()) * FOLDS // kept.sum()})


def steps_of(log: Log, asked: Estimand, seed: int) -> Steps:
    """A log's steps, or those of as many random episodes as are quick to learn from."""
    source, encoder, labels = log.source, log.encoder, log.encoder.action_labels or ()
    order = torch.from_numpy(np.random.default_rng(seed).permutation(len(source)))
    length, most = source.length[order], min(_MOST_STEPS, _MOST_CELLS // (encoder.width + len(labels)))
    episodes = source.select(order[length.cumsum(0) - length < most].sort().values)
    codes, action, reward = encoder.compress(episodes.state), episodes.action.numpy(), episodes.reward.numpy()
    support, levels = support_of(encoder, codes, action), action_values(labels)
    sampling = episodes.sampling.numpy()
    weight = sampling * (~np.isnan(reward) & support(codes)[np.arange(len(action)), action])
    if not (is_used := weight > 0).any():
        raise InputError(f"{log.name} has too few recorded rewards to learn a policy from. Log more episodes.")
    usual = np.average(reward[is_used], weights=weight[is_used])
    discount = _discount(asked) * ~episodes.is_terminal.numpy()
    chance = None if episodes.behavior_logprob is None or discount.any() else episodes.behavior_logprob.exp().numpy()
    if chance is not None:
        # The logger may have seen more than the state. Weighted so, its actions are as if drawn at random.
        weight = weight * (np.bincount(action)[action] / len(action) / chance).clip(max=np.sqrt(len(action)))
    # A policy earns more a step than the logger just if it earns above 0 once the logger's mean is taken off.
    reward = np.where(is_used, reward, usual) - usual * asked.per_step
    group = episodes.group[episodes.episode].numpy()
    return Steps(
        encoder=encoder,
        codes=codes,
        state=episodes.state.numpy(),
        action=action,
        # This takes about the logger's value off all values, so that what is left is of the size of their differences.
        reward=reward - (1 - discount) * reward.mean() / (1 - discount).mean(),
        sampling=sampling,
        chance=chance,
        weight=weight / weight.mean(),
        following=episodes.next_state.numpy(),
        discount=discount,
        fold=group % FOLDS if len(np.unique(group % FOLDS)) == FOLDS else np.arange(len(group)) * FOLDS // len(group),
        support=support,
        allowed=support(encoder.compress(episodes.next_state)),
        levels=None if levels.dtype == object else levels.astype(float),
    )


def _discount(asked: Estimand) -> float:
    """A policy of the state cannot count steps, so a horizon becomes a chance of stopping with the same mean."""
    return min(asked.gamma * (1 - 1 / (asked.horizon or np.inf)), _LONGEST_DISCOUNT)
