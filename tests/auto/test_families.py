"""A family of candidates from outside the package, which is not linear in any feature map."""

from dataclasses import replace

import pytest
import torch

from mixedac_pl import AutoEstimator, InputError, Search, Task
from mixedac_pl.auto.search.candidates import Family, Fit
from mixedac_pl.modules import KernelFeatures, Portable
from mixedac_pl.modules.features.basis import basis_of
from mixedac_pl.modules.portable import describe, rebuild
from tests.auto.test_auto import codes, drifting, on_policy
from tests.auto.test_questions import logged
from tests.chains import GAMMA, Chain


class Step(torch.nn.Module, Portable):
    def __init__(self, cut, below, above):
        super().__init__()
        self.cut, self.below, self.above = cut, below, above

    def forward(self, state):
        return torch.where(state[:, :1] > self.cut, self.above, state.new_tensor(self.below))


class Stump(Fit):
    """The mean reward on either side of the best cut in the first column."""

    name, settings = "Stump", [{"stumps": 1}]

    def __init__(self, sample):
        self.steps = {fold: self.best(sample, fold) for fold in (None, *range(sample.folds.count))}

    def best(self, sample, without):
        logs = [batch.tuples.episodes for batch in sample.batches if batch.fold != without]
        x, reward = torch.cat([log.state[:, :1] for log in logs]), torch.cat([log.reward for log in logs])
        cuts = torch.linspace(-1, 1, 21).tolist()
        steps = [Step(cut, *(float(reward[(x[:, 0] > cut) == side].mean()) for side in (0, 1))) for cut in cuts]
        return min(steps, key=lambda step: (step(x)[:, 0] - reward).square().sum())

    def values(self, tuples, without):
        return basis_of(self.steps[without], tuples, intercept=False)

    def portable(self):
        return self.steps[None]


class Stumps(Family):
    name = "stumps"

    def fit(self, sample, runner, rule, earlier):
        return [Stump(sample)]


def estimate(reward_of, **search):
    state = drifting(1500, 1)
    reward = reward_of(state[:, :1, 0]) + 0.3 * torch.randn(1500, 1, generator=torch.Generator().manual_seed(1))
    estimator = AutoEstimator(Search(families=[Stumps()], **search))
    return estimator.estimate(Task(on_policy(state, reward, terminal=True), 0.0)), reward


def test_a_new_family_wins_where_it_is_right_and_is_corrected_and_stored_like_the_rest():
    found, reward = estimate(lambda x: 5.0 * (x > 0.3))
    assert found.diagnostics.chosen["stumps"] > 0.8
    assert sum(row["weight"] for row in found.diagnostics.candidates if row["family"] == "stumps") > 0.8
    assert found.value == pytest.approx(float(reward.mean()), abs=0.01)
    stored = rebuild(describe(found.model), found.model.state_dict())
    assert stored.predict(torch.tensor([[0.27, 0], [0.33, 0]]).double()).values.tolist() == pytest.approx(
        [0, 5], abs=0.5
    )


def test_a_new_family_gets_no_weight_where_it_is_wrong():
    found, _ = estimate(lambda x: 3 * x)
    assert found.diagnostics.chosen.get("stumps", 0) < 0.05


def test_a_new_family_can_stand_alone():
    found, reward = estimate(lambda x: 3 * x, features=[], history_features=[], adaptive_features=[])
    assert found.diagnostics.chosen["features"] == "Stump (100%)"
    assert found.value == pytest.approx(float(reward.mean()), abs=0.01)


def test_a_family_of_discounted_values_refuses_a_horizon():
    state = drifting(100, 3)
    search = Search([], [], [], [], families=[Stumps()])
    with pytest.raises(InputError, match="discounted"):
        AutoEstimator(search).estimate(Task(on_policy(state, state[:, :-1, 0]), 1.0, horizon=3))


def test_giving_features_alone_says_that_action_values_are_lost():
    task = Task(logged(Chain(), 60, 6), GAMMA)
    with pytest.warns(UserWarning, match="action values"):
        search = Search([KernelFeatures()])
    assert codes(AutoEstimator(search).estimate(task)) == ["no_action_values"]
    without_choices = replace(task, episodes=Chain().record(60, 6))
    assert codes(AutoEstimator(search).estimate(without_choices)) == []
    assert codes(AutoEstimator(Search([KernelFeatures()], action_features=[])).estimate(task)) == []
    assert Search(history_features=[KernelFeatures()]).action_features
