"""Features for what a smooth kernel blurs: columns that are codes, and rewards that jump."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.errors import InputError
from mixedac_pl.modules.features.fixed import FeatureMap
from mixedac_pl.modules.features.kernel import KernelFeatures, MaternKernel
from mixedac_pl.modules.features.levels import Levels, coded_blocks

_BOOSTING = {"num_leaves": 16, "min_data_in_leaf": 20, "lambda_l2": 10, "learning_rate": 0.2, "seed": 0}
QUIETLY = {"verbose": -1, "num_threads": 1, "force_col_wise": True}
_MOST_TREES, _PATIENCE = 100, 5
# The trees' output is this many times larger than the other features, so that a ridge shrinks a fit toward it.
_SPREAD = 10.0


class CodedFeatures(FeatureMap):
    """A map that takes each column of 3 to 12 distinct numbers as a category, whose order means nothing.

    Args:
        features: A map of the other columns and of the categories' marks. A Matern kernel by default.
    """

    def __init__(self, features: FeatureMap | None = None) -> None:
        super().__init__()
        self.features, self.levels = features or KernelFeatures(MaternKernel(), linear=True), Levels()

    @property
    def fitted(self) -> bool:
        """Whether ``fit`` has run."""
        return self.features.fitted

    def fit(self, states: StateSummary) -> None:
        """Find the codes. The marks of one together count for as much as any other column."""
        seen = states.sample * (states.std > 0)
        marks = self.levels.fit(seen, coded_blocks(seen))(states.sample)
        std = torch.cat([states.std * ~self.levels.columns, torch.ones_like(marks[0])])
        self.features.fit(StateSummary(torch.cat([states.mean, marks.mean(0)]), std, self._marked(states.sample)))

    def forward(self, state: Tensor) -> Tensor:
        """Map ``[n, d]`` states to features."""
        return self.features(self._marked(state))

    def _marked(self, state: Tensor) -> Tensor:
        return torch.cat([state, self.levels(state)], 1)


class TreeFeatures(FeatureMap):
    """A smooth map, and beside it boosted trees that predict the reward. ``auto`` grows them for each fold.

    Args:
        features: The smooth map. A Matern kernel by default.
        trees: The grown trees, as LightGBM's text.
    """

    def __init__(self, features: FeatureMap | None = None, trees: str = "") -> None:
        super().__init__()
        self.features, self.trees = features or KernelFeatures(MaternKernel(), linear=True), trees

    @property
    def fitted(self) -> bool:
        """Whether ``fit`` has run."""
        return self.features.fitted

    def fit(self, states: StateSummary) -> None:
        """Fix the smooth map."""
        self.features.fit(states)

    def grown(self, inputs: Tensor, reward: Tensor, weight: Tensor) -> "TreeFeatures":
        """The same map with trees for ``n`` rows in a random order. The last fifth tells when to stop."""
        reward = ((reward - reward.mean()) / reward.std()).nan_to_num(0, 0, 0)
        return TreeFeatures(self.features, grow_trees(inputs, reward, weight))

    def forward(self, state: Tensor) -> Tensor:
        """Map ``[n, d]`` states to features. The trees' output, once there are any, is the last."""
        smooth = self.features(state)
        if not self.trees:
            return smooth
        found = tree_outputs(self.trees, state)
        if state.requires_grad and len(state) > 1:
            # Trees are flat between their jumps. A metric is learned from slopes, so these are taken over a wide step.
            step = state.detach().std(0).diag() / 2
            slopes = (
                tree_outputs(self.trees, state[:, None] + step) - tree_outputs(self.trees, state[:, None] - step)
            ) / (2 * step.diag())
            found = found + ((state - state.detach()) * slopes.nan_to_num(0)).sum(1)
        return torch.cat([smooth, _SPREAD * found[:, None]], 1)


def lightgbm() -> Any:
    """The library, which is imported when the first tree is needed."""
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        raise InputError(
            f"Boosted trees need LightGBM, which does not load ({error}). Install it with `pip install lightgbm`, and "
            "its OpenMP library with `brew install libomp` on macOS or `apt install libgomp1` on Linux."
        ) from error
    return lightgbm


def grow_trees(inputs: Tensor, target: Tensor, weight: Tensor) -> str:
    """Boosted trees, as LightGBM's text, for ``n`` rows in a random order. The last fifth tells when to stop."""
    library, cut = lightgbm(), len(inputs) * 4 // 5
    rows, aim, scale = (field.cpu().numpy() for field in (inputs, target, weight / weight.mean().clamp(min=1e-300)))
    data = library.Dataset(rows, aim, weight=scale, params=QUIETLY)
    seen, held = data.subset(list(range(cut))), data.subset(list(range(cut, len(inputs))))
    stop = library.early_stopping(_PATIENCE, verbose=False)
    return library.train(_BOOSTING | QUIETLY, seen, _MOST_TREES, [held], callbacks=[stop]).model_to_string()


def tree_outputs(trees: str, inputs: Tensor) -> Tensor:
    """The ``[...]`` outputs of the trees in a text, for ``[..., d]`` inputs."""
    rows = inputs.detach().flatten(0, -2).cpu().numpy()
    found = booster_of(trees).predict(rows, num_threads=1) if len(rows) else []
    return inputs.new_tensor(found).view(inputs.shape[:-1])


@lru_cache(maxsize=16)
def booster_of(trees: str) -> Any:
    """The LightGBM model that a text holds."""
    return lightgbm().Booster(model_str=trees)
