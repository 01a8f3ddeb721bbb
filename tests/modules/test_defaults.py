"""The modules with no setting but the discount."""

from dataclasses import replace

import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn

from mixedac_pl import InputError, MixedAC, PaperEstimator, evaluate, load
from mixedac_pl.callbacks import AlphaSelection, SelfNormalizedRatios
from mixedac_pl.datamodules import InMemoryDataModule
from mixedac_pl.envs import make_problem
from mixedac_pl.functional import solve_exact
from mixedac_pl.modules import ConditionalMeanModule, LearnedFeatures, MixedACValueModule, RandomFeatures
from tests.chains import Chain

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")

PROBLEM = make_problem("lqr", horizon=20)
LOG = PROBLEM.record(45)


def fitted(model, data, epochs=1, **settings):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    data = data if isinstance(data, InMemoryDataModule) else InMemoryDataModule(data)
    Trainer(accelerator="cpu", max_epochs=epochs, **quiet | settings).fit(model, data)
    return model


def quick(gamma=0.9, **settings):
    return MixedAC(gamma, **{"critic": ConditionalMeanModule(epochs=5), "solver": "exact", **settings})


def holds(model, truth):
    return abs(model.estimate.value - truth) < model.estimate.uncertainty.half_width()


@pytest.fixture(scope="module")
def plain():
    return fitted(quick(), LOG)


def test_the_answer_has_an_interval_and_checks_and_is_the_mean_of_the_values(plain):
    target, logger = PROBLEM.start_value().value, PROBLEM.behavior_value().value
    assert holds(plain, target)
    assert not holds(plain, logger)
    assert {check.holds for check in plain.estimate.checks} == {True}
    assert plain.mean_value(InMemoryDataModule(LOG)) == pytest.approx(plain.estimate.value, rel=1e-9)


def test_the_answer_follows_the_rewards_unit_and_offset_and_ignores_the_states_units(plain):
    unit = torch.tensor([1e3, 1e-3, 1, 7], dtype=torch.float64)
    states = {name: getattr(LOG, name) * unit + 50 for name in ("state", "last_state")}
    other = fitted(quick(), replace(LOG, reward=100 * LOG.reward + 5e4, **states))
    torch.testing.assert_close((other(states["state"]) - 5e4 / 0.1) / 100, plain(LOG.state), rtol=0, atol=0.01)
    assert other.estimate.uncertainty.half_width() / 100 == pytest.approx(plain.estimate.uncertainty.half_width(), 0.01)


@pytest.mark.parametrize(("gamma", "unit", "offset"), [(0.5, 1e-6, 0), (0.99, 100, 5000)])
def test_the_trainers_adamw_reaches_the_minimum_of_the_moment_loss(gamma, unit, offset):
    log = replace(LOG, reward=unit * LOG.reward + offset)
    value = fitted(MixedACValueModule(RandomFeatures(24, 4), gamma), log)
    assert type(value.trainer.optimizers[0]) is torch.optim.AdamW
    exact = value.basis(LOG.state) @ solve_exact(value.moments, value.penalty).T
    assert ((value.values(LOG.state) - exact).abs().amax(0) < 1e-4 * exact.std(0)).all()


def test_each_splits_rewards_count_toward_j(plain):
    for groups in InMemoryDataModule(LOG, validation=True).splits.values():
        raised = replace(LOG, reward=LOG.reward + torch.isin(LOG.group[LOG.episode], groups))
        # A third of the steps gain 1, and a step is worth 10.
        assert 2 < fitted(quick(), raised).estimate.value - plain.estimate.value < 5


def test_alpha_is_scored_by_a_fit_that_has_not_seen_the_validation_split_and_the_critic_is_tested_off_its_own():
    def value_of(log):
        data, critic = InMemoryDataModule(log, validation=True), ConditionalMeanModule(RandomFeatures(8, 2), epochs=2)
        value = MixedACValueModule(critic=critic, ridge=1e-3, solver="exact")
        return fitted(value, data, callbacks=[SelfNormalizedRatios(), AlphaSelection()]), data

    value, data = value_of(LOG)
    other, _ = value_of(replace(LOG, reward=LOG.reward + torch.isin(LOG.group[LOG.episode], data.groups("val"))))
    torch.testing.assert_close(other.held_out_theta, value.held_out_theta)
    assert not torch.allclose(other.theta, value.theta, rtol=0.01)
    for split, is_tested in (("critic", False), ("fit", True)):
        (basis,) = map(value.basis_on, data.tuples(split))
        assert bool(value.critic_features(basis)[:, basis.before.shape[1] :].any()) == is_tested


def test_a_model_that_is_fitted_again_keeps_nothing_of_the_first_log(plain):
    model = fitted(quick(), Chain().record(30, 5))
    assert torch.equal(fitted(model, LOG)(LOG.starts), plain(LOG.starts))


def test_a_long_horizon_with_endings_and_an_unknown_logger():
    chain = Chain(ending=0.05)
    log = replace(chain.record(1000, 20), behavior_logprob=None, behavior_probs=None)
    truth = float(chain.value(gamma=0.99).mean())
    model = fitted(quick(0.99), log)
    assert holds(model, truth)
    assert not holds(model, float(chain.value(chain.behavior, gamma=0.99).mean()))


def test_a_users_network_gives_the_value():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 16), nn.ReLU())
    model = fitted(quick(features=LearnedFeatures(network, steps=100)), LOG)
    assert holds(model, PROBLEM.start_value().value)
    assert not holds(model, PROBLEM.behavior_value().value)


def test_a_target_without_ratios_gets_action_values_unless_the_map_is_of_the_state():
    problem = make_problem("controller", horizon=10, start_rollouts=500)
    log = problem.record(100)
    assert holds(fitted(quick(problem.gamma), log), problem.start_value().value)
    with pytest.raises(InputError, match="smooth=STD"):
        fitted(quick(features=RandomFeatures()), log)


def test_a_time_limit_that_the_state_does_not_show_is_found():
    log = Chain().record(150, 4)
    log = log.select((log.length == 4).nonzero()[:, 0])
    log = replace(log, reward=torch.ones_like(log.reward), terminal=torch.ones_like(log.terminal))
    assert fitted(quick(), log).estimate.value == pytest.approx(1 + 0.9 + 0.81 + 0.729, abs=0.02)


@pytest.mark.parametrize("kind", [MixedAC, MixedACValueModule])
def test_a_checkpoint_keeps_the_answer_and_validates_as_the_fit_did(kind, tmp_path):
    data = InMemoryDataModule(LOG, validation=True)
    model = kind(critic=ConditionalMeanModule(epochs=2), solver="exact")
    trainer = fitted(
        model, data, enable_checkpointing=True, default_root_dir=tmp_path, callbacks=[AlphaSelection()]
    ).trainer
    scores, again = (
        dict(trainer.callback_metrics),
        kind.load_from_checkpoint(trainer.checkpoint_callback.best_model_path),
    )
    assert torch.equal(again(LOG.state), model(LOG.state))
    assert (again.estimate.checks, again.chosen()) == (model.estimate.checks, model.chosen())
    assert again.estimate.uncertainty.half_width() == model.estimate.uncertainty.half_width()
    (found,) = trainer.validate(again, data, verbose=False)
    assert found["critic_scaled/alpha=0.5"] == pytest.approx(float(scores["critic_scaled/alpha=0.5"]), rel=1e-5)


def test_a_plain_loader_serves_the_default_value_module_too():
    value = MixedACValueModule()
    Trainer(accelerator="cpu", barebones=True).fit(value, InMemoryDataModule(LOG).tuples("all"))
    assert value.estimate.value == pytest.approx(fitted(MixedACValueModule(solver="exact"), LOG).estimate.value)


def test_the_method_paper_gives_a_verdict_and_a_model_that_can_be_saved(tmp_path):
    log = PROBLEM.record(150)
    result = evaluate(log, 0.9, method=PaperEstimator(critic=ConditionalMeanModule(epochs=5), solver="exact"))
    assert (result.verdict.value, result.warnings) == ("better", [])
    result.save(tmp_path / "model.npz")
    assert load(tmp_path / "model.npz").predict(log.starts.numpy()).mean() == pytest.approx(result.value)
