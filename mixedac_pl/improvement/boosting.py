"""Action values from boosted trees, by fitted Q iteration."""

import lightgbm
import numpy as np

from mixedac_pl.improvement.leaves import MOST_LEAVES
from mixedac_pl.improvement.policy import ForestScores
from mixedac_pl.improvement.steps import FOLDS, Steps
from mixedac_pl.modules.features.sharp import QUIETLY

_SETTINGS = {"num_leaves": MOST_LEAVES, "min_data_in_leaf": 20, "lambda_l2": 10, "max_bin": 127, "learning_rate": 0.2}
# The last fit takes smaller steps, each on a part of the rows.
_LAST = {"learning_rate": 0.1, "bagging_fraction": 0.7, "bagging_freq": 1}
_MOST_TREES, _PATIENCE, _MOST_ITERATIONS = 150, 10, 20
# Only the order of the actions counts, and that goes on improving after the squared error has stopped.
_EXTRA_TREES = 40


def learn_forest(steps: Steps, seed: int) -> ForestScores:
    """Fit the state's value, and then what each action adds to it.

    Trees on the whole action value would spend their splits on the state, and seldom reach the action.
    """
    count, unit = steps.allowed.shape[1], steps.reward.std() or 1.0
    levels = np.arange(count) if steps.levels is None else steps.levels.argsort().argsort()
    chosen = np.column_stack([steps.state, levels[steps.action]])

    def boost(inputs: np.ndarray, target: np.ndarray, fold: int, *, last: bool = False) -> lightgbm.Booster:
        settings = _SETTINGS | QUIETLY | {"seed": seed % 2**31} | (_LAST if last else {})
        data, is_held = (
            lightgbm.Dataset(inputs, target, weight=steps.weight, params=settings),
            steps.fold == fold % FOLDS,
        )
        seen, held = (data.subset(np.flatnonzero(rows).tolist()) for rows in (~is_held, is_held))
        stop = lightgbm.early_stopping(_PATIENCE, verbose=False)
        booster = lightgbm.train(settings, seen, _MOST_TREES, [held], callbacks=[stop])
        return lightgbm.train(settings, data, booster.best_iteration + _EXTRA_TREES) if last else booster

    def fit(target: np.ndarray, fold: int, *, last: bool = False) -> tuple[lightgbm.Booster, ForestScores]:
        value = boost(steps.state, target, fold)
        gains = boost(chosen, target - value.predict(steps.state, num_threads=1), fold, last=last)
        return value, ForestScores(gains.model_to_string(), levels, unit if last else 1.0)

    target = reward = steps.reward / unit
    for fold in range(min(round(2 / (1 - steps.discount.mean())) - 2, _MOST_ITERATIONS)):
        value, gains = fit(target, fold)
        best = np.where(steps.allowed, gains(steps.following), -np.inf).max(1)
        target = reward + steps.discount * (value.predict(steps.following, num_threads=1) + best)
    return fit(target, 0, last=True)[1]
