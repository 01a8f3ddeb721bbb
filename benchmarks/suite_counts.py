"""A rival for logs whose states recur: the plain table of counts."""

from typing import Any

import numpy as np
from common import cpu_seconds

from mixedac_pl.errors import InputError
from mixedac_pl.logs import Episodes

_LEAST_RECURRING, _TOLERANCE = 0.5, 1e-9


def table_value(log: Episodes, gamma: float) -> float:
    """J by certainty equivalence: each pair of a state and an action does what its logged steps did on average.

    A pair that was never logged does what its state's steps did, and a state without steps what all steps did.
    """
    if log.target_probs is None:
        raise InputError("A table of counts needs discrete actions, and the target's probabilities of them.")
    distinct, index = np.unique(np.vstack([log.state, log.next_state, log.first_state]), axis=0, return_inverse=True)
    state, following, first = np.split(index.ravel(), [log.steps, 2 * log.steps])
    visits = np.bincount(state, minlength=len(distinct))
    if (share := np.mean(visits[state] > 1)) < _LEAST_RECURRING:
        raise InputError(f"Only {share:.0%} of steps are at a state that recurs. A table of counts needs half.")
    action, chances = log.action.numpy(), log.target_probs.numpy()
    counts = np.zeros((len(distinct), chances.shape[1]))
    np.add.at(counts, (state, action), 1)
    unseen = (chances * (counts[state] == 0)).sum(1)
    weight = chances[np.arange(log.steps), action] / counts[state, action] + unseen / visits[state]
    reward, discount = log.reward.numpy(), gamma * ~log.is_terminal.numpy()
    values, change = np.zeros(len(distinct)), np.inf
    while change > _TOLERANCE * np.abs(values).max():
        backup = reward + discount * values[following]
        updated = np.where(visits, np.bincount(state, weight * backup, len(distinct)), backup.mean())
        values, change = updated, np.abs(updated - values).max()
    return float(values[first].mean())


def fit_counts(log: Episodes, gamma: float) -> dict[str, Any]:
    """As ``suite_fit.fit``, with J alone and no interval."""
    try:
        seconds, value = cpu_seconds(lambda: table_value(log, gamma))
    except InputError as error:
        return {"refused": str(error)}
    return {"value": value, "seconds": seconds}
