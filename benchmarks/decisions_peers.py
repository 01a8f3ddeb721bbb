"""The logs of ``decisions.py``, and what DoubleML and EconML make of them. It runs in their environment.

python benchmarks/decisions_peers.py FOLDER FIRST_SEED COUNT PROBLEM ...
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from doubleml import DoubleMLData, DoubleMLIRM
from doubleml.irm.datasets import make_heterogeneous_data, make_irm_data
from econml.data.dgps import ihdp_surface_B
from econml.dml import LinearDML
from econml.grf import CausalForest
from econml.metalearners import TLearner
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

SMALL = {"n_estimators": 100, "num_leaves": 15, "learning_rate": 0.05, "n_jobs": 1, "verbose": -1}
Log = dict[str, Any]


def irm(seed: int, rows: int = 5000) -> Log:
    """DoubleML's interactive regression model."""
    np.random.seed(seed)
    x, reward, action = make_irm_data(rows, 20, theta=0.5, return_type="array")
    return {"x": x, "action": action, "reward": reward, "truth": 0.5}


def heterogeneous(seed: int) -> Log:
    """DoubleML's data with effects that vary."""
    np.random.seed(seed)
    made = make_heterogeneous_data(2000, 10, 5, n_x=2, binary_treatment=True)
    table = made["data"]
    return {
        "x": table.filter(like="X").to_numpy(),
        "action": table.d,
        "reward": table.y,
        "truth": made["effects"].mean(),
    }


def ihdp(seed: int) -> Log:
    """EconML's second response surface on the IHDP covariates."""
    reward, action, x, effect = ihdp_surface_B(random_state=seed)
    return {"x": x, "action": action, "reward": reward, "truth": effect.mean()}


def nonlinear(seed: int) -> Log:
    """A step, a sine and a product drive both the logger and the reward."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(4000, 8))
    common = (x[:, 0] > 0.5) + np.sin(2 * x[:, 1]) + x[:, 2] * x[:, 3] / 2
    action = random.random(4000) < 0.1 + 0.8 * expit(common - 0.3)
    reward = 2 * common + action * (0.5 + (x[:, 4] > 0)) + random.normal(size=4000)
    return {"x": x, "action": action, "reward": reward, "truth": 1.0}


def skewed(seed: int) -> Log:
    """Past spending is lognormal, and so is the reward's noise."""
    random = np.random.default_rng(seed)
    z, other = random.normal(size=4000), random.normal(size=(4000, 4))
    action = random.random(4000) < expit(z)
    reward = 2 * z + other[:, 0] - 0.5 * action + random.lognormal(size=4000)
    return {"x": np.column_stack([np.exp(4 + 2 * z), other]), "action": action, "reward": reward, "truth": -0.5}


def many_actions(seed: int) -> Log:
    """A trial of 20 arms that share most of their response. The peers get the rows of the two that are compared."""
    random = np.random.default_rng(seed)
    x, action, slopes = random.normal(size=(10_000, 6)), random.integers(20, size=10_000), random.normal(size=(20, 6))
    reward = np.abs(x[:, 0]) + x[:, 1] + 0.2 * (x * slopes[action]).sum(1) + 0.3 * (action == 1)
    return {"x": x, "action": action, "reward": reward + random.normal(size=10_000), "truth": 0.3, "chance": 1 / 20}


def uplift(seed: int, effect: Callable[[np.ndarray], np.ndarray]) -> Log:
    """A trial to learn a policy from, with new states and their true effects to judge it on."""
    random = np.random.default_rng(seed)
    x, fresh = (np.column_stack([random.normal(size=(4000, 7)), random.integers(10, size=4000)]) for _ in range(2))
    action = random.random(4000) < 0.5
    reward = x[:, 0] + np.abs(x[:, 1]) + (action - 0.5) * effect(x) + random.normal(size=4000)
    return {"x": x, "action": action, "reward": reward, "chance": 0.5, "fresh": fresh, "effect": effect(fresh)}


PROBLEMS: dict[str, Callable[[int], Log]] = {
    one.__name__: one for one in (irm, heterogeneous, ihdp, nonlinear, skewed)
} | {
    "many_actions": many_actions,
    "irm_large": lambda seed: irm(seed, 500_000),
    "uplift_linear": lambda seed: uplift(seed, lambda x: (x[:, 0] - x[:, 2]) / 3),
    "uplift_steps": lambda seed: uplift(seed, lambda x: (x[:, 0] > 0) * (x[:, 3] > -0.5) - 0.4),
    "uplift_regions": lambda seed: uplift(seed, lambda x: np.isin(x[:, 7], [1, 4, 8]) - 0.4 + np.sin(2 * x[:, 2]) / 3),
}


def _lines() -> tuple[Any, Any]:
    return (
        make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 4, 7))),
        make_pipeline(StandardScaler(), LogisticRegression()),
    )


def _doubleml(x: np.ndarray, action: np.ndarray, reward: np.ndarray, models: tuple[Any, Any]) -> float:
    return float(DoubleMLIRM(DoubleMLData.from_arrays(x, reward, action), *models).fit().coef[0])


def _dml(x: np.ndarray, action: np.ndarray, reward: np.ndarray) -> float:
    model = LinearDML(model_y=LGBMRegressor(**SMALL), model_t=LGBMClassifier(**SMALL), discrete_treatment=True)
    return float(model.fit(reward, action, X=x, inference=None).ate(x))


def _trees(x: np.ndarray, action: np.ndarray, reward: np.ndarray) -> TLearner:
    return TLearner(models=LGBMRegressor(**SMALL)).fit(reward, action, X=x)


def _forest(x: np.ndarray, action: np.ndarray, reward: np.ndarray) -> CausalForest:
    """On rewards less a fit of the state, as CausalForestDML does, with the known chances."""
    left = reward - cross_val_predict(LGBMRegressor(**SMALL), x, reward, cv=2)
    return CausalForest(n_jobs=1, random_state=0).fit(x, action - 0.5, left)


ESTIMATORS: dict[str, Callable[..., float]] = {
    "DoubleML, LightGBM": lambda *log: _doubleml(*log, (LGBMRegressor(**SMALL), LGBMClassifier(**SMALL))),
    "DoubleML, linear": lambda *log: _doubleml(*log, _lines()),
    "EconML's LinearDML, LightGBM": _dml,
    "EconML's TLearner, LightGBM": lambda *log: float(_trees(*log).ate(log[0])),
}


def answers(log: Log) -> dict[str, Callable[[], float]]:
    """By peer, the work that gives its effect, or the regret of its policy."""
    rows = log["action"] <= 1
    given = log["x"][rows], log["action"][rows], log["reward"][rows]

    def regret(effect: np.ndarray) -> float:
        return float(np.mean(np.abs(log["effect"]) * ((effect.ravel() > 0) != (log["effect"] > 0))))

    if "fresh" in log:
        return {
            "causal forest": lambda: regret(_forest(*given).predict(log["fresh"])),
            "boosted trees": lambda: regret(_trees(*given).effect(log["fresh"])),
        }
    names = list(ESTIMATORS)[: 1 if len(rows) > 100_000 else None]
    return {name: lambda name=name: ESTIMATORS[name](*given) for name in names}


def main(folder: str, first: str, count: str, *problems: str) -> None:
    """Write each log, and beside it each peer's answer and CPU seconds."""
    warnings.simplefilter("ignore")
    for problem in problems:
        for seed in range(int(first), int(first) + int(count)):
            log = {name: np.asarray(part, float) for name, part in PROBLEMS[problem](seed).items()}
            path, found = Path(folder, f"{problem}-{seed}"), {}
            np.savez(path, **log)
            for name, work in answers(log).items():
                began = time.process_time()
                found[name] = work(), time.process_time() - began
            path.with_suffix(".json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
