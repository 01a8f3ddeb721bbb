from dataclasses import replace

import pytest
import torch

from mixedac_pl import InputError
from mixedac_pl.datamodules import Decisions, InMemoryDataModule
from mixedac_pl.envs import make_problem
from mixedac_pl.modules import MixtureBehavior, SoftmaxBehavior
from mixedac_pl.modules.training.runner import StageRunner
from mixedac_pl.policies.known import SquashedGaussianPolicy
from tests.chains import Chain


@torch.no_grad()
def fitted_log_prob(model, log):
    StageRunner().fit("behavior", model, InMemoryDataModule(log))
    return model.log_prob(Decisions.of(log))


def test_softmax_regression_on_one_hot_states_gives_the_observed_frequencies():
    log = Chain().record(200, 10)
    counts = log.state.T @ torch.nn.functional.one_hot(log.action).double()
    frequency = (counts / counts.sum(1, keepdim=True))[log.state.argmax(1), log.action]
    torch.testing.assert_close(fitted_log_prob(SoftmaxBehavior(), log).exp(), frequency, atol=1e-4, rtol=0)


def test_softmax_regression_sees_only_the_chosen_columns():
    log, model = make_problem("env1").record(10), SoftmaxBehavior(columns=[0, 1, 2])
    before = fitted_log_prob(model, log)
    for column, matters in ((2, True), (3, False), (4, False)):
        moved = replace(log, state=log.state + torch.eye(5)[column])
        assert torch.equal(model.log_prob(Decisions.of(moved)), before) != matters


def test_the_mixture_network_beats_any_single_gaussian_on_a_mixed_logger():
    torch.manual_seed(0)
    log = make_problem("lqr").record(40)
    logger = SquashedGaussianPolicy(lambda state: state[:, :2].tanh(), (0.1, 1.0), (0.5, 0.5))(log.state)
    log = replace(log, action=logger.sample())
    single = SquashedGaussianPolicy(lambda state: state[:, :2].tanh(), (0.505**0.5,))(log.state).log_prob(log.action)
    found = fitted_log_prob(MixtureBehavior(hidden=32, lr=5e-3, epochs=20), log).mean()
    assert single.mean() + 0.5 < found < logger.log_prob(log.action).mean() + 0.1


@pytest.mark.parametrize(
    ("model", "problem", "words"),
    [
        (SoftmaxBehavior(), "lqr", "discrete"),
        (SoftmaxBehavior(columns=[9]), "env1", "0 to 4"),
        (MixtureBehavior(), "env1", "continuous"),
        (MixtureBehavior(), "lqr", "outside"),
    ],
)
def test_a_model_that_does_not_suit_the_log_is_refused(model, problem, words):
    with pytest.raises(InputError, match=words):
        fitted_log_prob(model, make_problem(problem).record(4))
