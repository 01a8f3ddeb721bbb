"""The model of the process, on processes whose laws are known."""

from dataclasses import replace

import pytest
import torch
from lightning.pytorch import Trainer
from torch.distributions import Categorical

from mixedac_pl import Task
from mixedac_pl.baselines import PlainModel
from mixedac_pl.datamodules import InMemoryDataModule
from mixedac_pl.modules import DynamicsModule
from mixedac_pl.modules.features.surface import Surface
from mixedac_pl.modules.training.runner import quiet_lightning
from tests.auto.test_auto import on_policy
from tests.chains import GAMMA, Chain


def fitted(log, folder=None, **settings):
    model = DynamicsModule(**{"hidden": 16, "steps": 120, "batch_size": 128, "copies": 2} | settings)
    shown = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    with quiet_lightning():
        trainer = Trainer(accelerator="cpu", enable_checkpointing=bool(folder), default_root_dir=folder, **shown)
        trainer.fit(model, InMemoryDataModule(log))
    return model, trainer


def halving(noise):
    """Column 0 halves, with noise that column 1 shares. Column 2 never changes. The reward is column 0."""
    generator = torch.Generator().manual_seed(0)
    state = torch.randn(300, 9, 3, generator=generator, dtype=torch.float64)
    for t in range(8):
        shock = noise * torch.randn(300, 2, generator=generator, dtype=torch.float64)
        state[:, t + 1] = state[:, t]
        state[:, t + 1, :2] = state[:, t, :2] / 2 + torch.stack([shock[:, 0], shock.sum(1)], 1)
    return on_policy(state, state[:, :-1, 0])


def idle(state):
    return Categorical(torch.ones(len(state), 1))


def test_simulated_steps_have_the_mean_and_the_covariance_of_real_ones(tmp_path):
    model, trainer = fitted(halving(0.3), tmp_path)
    model = DynamicsModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    state = torch.tensor([0.6, -0.4, 0.2], dtype=torch.float64).expand(4000, -1)
    noise = torch.randn(2, 4000, model.noises, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    following = model.following(state, model(state, torch.zeros(4000, dtype=torch.long)), noise).flatten(0, 1)
    assert following.mean(0).tolist() == pytest.approx([0.3, -0.2, 0.2], abs=0.05)
    assert following.T.cov().flatten().tolist() == pytest.approx([0.09, 0.09, 0, 0.09, 0.18, 0, 0, 0, 0], abs=0.03)


@pytest.mark.parametrize(("gamma", "horizon", "worth"), [(0.9, None, 1 / 0.55), (1.0, 3, 1.75), (0.0, None, 1.0)])
def test_returns_in_an_exact_model_are_the_geometric_sums(gamma, horizon, worth):
    model, _ = fitted(halving(0.0), steps=5)
    start = torch.tensor([[1.0, 0, 0], [-0.5, 1, 1]], dtype=torch.float64)
    assert model.rollouts(start, idle, gamma, horizon).returns.mean(0).tolist() == pytest.approx(
        [worth, -worth / 2], rel=1e-3
    )
    assert model.unexplained.max() < 1e-8


def test_a_users_network_is_trained():
    torch.manual_seed(0)
    log = halving(0.0)
    model, _ = fitted(
        replace(log, reward=log.reward.abs()), network=torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.ReLU())
    )
    assert model.unexplained[-1] < 0.02


def test_a_category_moves_between_its_labels_and_episodes_end_as_in_the_exact_chain():
    chain, seen = Chain(ending=0.3), []

    def target(state):
        seen.append(state)
        return Categorical(state @ torch.tensor(chain.target))

    task = Task(chain.record(1500, 8), GAMMA, torch.eye(4).double(), target=target, columns={"place": slice(0, 4)})
    found = PlainModel(DynamicsModule(hidden=16, steps=200, copies=2)).estimate(task)
    torch.testing.assert_close(found.prediction.values, chain.value(), rtol=0.06, atol=0.1)
    assert torch.cat(seen).unique(dim=0).sum(1).tolist() == [1] * 4


def test_the_baseline_says_what_stands_in_for_a_target_that_is_given_in_columns():
    chain, method = Chain(), PlainModel(DynamicsModule(hidden=4, steps=5, copies=2))
    task = Task(chain.record(100, 6), GAMMA, columns={"place": slice(0, 4)})
    coded = replace(task, target=lambda state: Categorical(state @ torch.tensor(chain.target)))
    found, exact = method.estimate(task), method.estimate(coded)
    assert found.value == pytest.approx(exact.value)
    assert ([one.code for one in found.warnings], exact.warnings) == (["target_stands_in"], ())


def test_states_are_drawn_back_only_to_a_relation_that_is_exact():
    shares = torch.rand(400, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    off = torch.tensor([[0.3, 0.3, 0.43]], dtype=torch.float64)
    assert torch.equal(Surface().fit(shares)(off), off)
    assert float(Surface().fit(shares / shares.sum(1, True))(off).sum()) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(("law", "is_a_sum"), [(lambda x, y: x.square() + y.sin(), True), (lambda x, y: x * y, False)])
def test_curves_take_the_networks_place_just_where_they_predict_better(law, is_a_sum):
    log = halving(0.7)
    model, _ = fitted(replace(log, reward=law(log.state[:, 0], log.state[:, 1])), hidden=4 if is_a_sum else 16)
    assert (model.head[..., len(model.free)] == 0).all() == is_a_sum
    state = torch.tensor([[1.0, 1, 0], [-1, 0.5, 0]], dtype=torch.float64)
    found = model(state, torch.zeros(2, dtype=torch.long)).rewards.mean(0)[:, 0]
    assert found.tolist() == pytest.approx(law(state[:, 0], state[:, 1]).tolist(), abs=0.05 if is_a_sum else 0.3)
