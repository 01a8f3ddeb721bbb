"""Action values from boosted trees, by fitted Q iteration."""

from typing import Any

import numpy as np

from mixedac_pl.improvement.leaves import MOST_LEAVES
from mixedac_pl.improvement.policy import ForestScores
from mixedac_pl.improvement.steps import FOLDS, Steps
from mixedac_pl.modules.features.sharp import QUIETLY, lightgbm

_SETTINGS = {"num_leaves": MOST_LEAVES, "min_data_in_leaf": 20, "lambda_l2": 10, "max_bin": 127, "learning_rate": 0.2}
# The last fit takes smaller steps, each on a part of the rows.
_LAST = {"learning_rate": 0.1, "bagging_fraction": 0.7, "bagging_freq": 1}
_MOST_TREES, _PATIENCE, _MOST_ITERATIONS = 150, 10, 20
# Only the order of the actions counts, and that goes on improving after the squared error has stopped.
_EXTRA_TREES = 40
# The iterations only carry values back, and take turns with the rows of a large log. The last fit has them all.
_ROWS_EACH = 40_000

_Fit = tuple[Any, ForestScores]


def learn_forest(steps: Steps, seed: int) -> ForestScores:
    """Fit the state's value, and then what each action adds to it.

    Trees on the whole action value would spend their splits on the state, and seldom reach the action.
    """
    count, unit = steps.allowed.shape[1], steps.reward.std() or 1.0
    levels = np.arange(count) if steps.levels is None else steps.levels.argsort().argsort()
    chosen = np.column_stack([steps.state, levels[steps.action]])

    def boost(inputs: np.ndarray, target: np.ndarray, rows: np.ndarray, fold: int, *, last: bool) -> Any:
        settings = _SETTINGS | QUIETLY | {"seed": seed % 2**31} | (_LAST if last else {})
        data = lightgbm().Dataset(inputs[rows], target, weight=steps.weight[rows], params=settings)
        is_held = steps.fold[rows] == fold % FOLDS
        seen, held = (data.subset(np.flatnonzero(part).tolist()) for part in (~is_held, is_held))
        stop = lightgbm().early_stopping(_PATIENCE, verbose=False)
        booster = lightgbm().train(settings, seen, _MOST_TREES, [held], callbacks=[stop])
        return lightgbm().train(settings, data, booster.best_iteration + _EXTRA_TREES) if last else booster

    def backup(ahead: _Fit | None, rows: np.ndarray, fold: int, *, last: bool = False) -> _Fit:
        target = steps.reward[rows] / unit
        if ahead is not None:
            (value, gains), following = ahead, steps.following[rows]
            best = np.where(steps.allowed[rows], gains(following), -np.inf).max(1)
            target = target + steps.discount[rows] * (value.predict(following, num_threads=1) + best)
        value = boost(steps.state, target, rows, fold, last=False)
        added = boost(chosen, target - value.predict(steps.state[rows], num_threads=1), rows, fold, last=last)
        return value, ForestScores(added.model_to_string(), levels, unit if last else 1.0)

    fit, order = None, np.random.default_rng(seed).permutation(len(chosen))
    for fold in range(min(round(2 / (1 - steps.discount.mean())) - 2, _MOST_ITERATIONS)):
        fit = backup(fit, np.sort(np.roll(order, fold * _ROWS_EACH)[:_ROWS_EACH]), fold)
    return backup(fit, np.sort(order), 0, last=True)[1]
