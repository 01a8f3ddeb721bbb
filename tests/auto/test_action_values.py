"""What the default does where ratios are weak or missing, episodes have a fixed length, or events are rare."""

import math
from dataclasses import replace

import pytest
import torch

from mixedac_pl import AutoEstimator, Search, Task
from mixedac_pl.modules import ActionFeatures, KernelFeatures, LearnedFeatures, MaternKernel, QuadraticKernel, Recipe
from mixedac_pl.modules.portable import describe, rebuild
from tests.auto.test_auto import drifting, on_policy


def steered(episodes=60, steps=10):
    """``s' = s / 2 + a``, a reward of ``-s^2 - a^2``, noisy actions, and the deterministic target ``a = -s / 4``."""
    generator = torch.Generator().manual_seed(0)
    state = torch.randn(episodes, steps + 1, 1, generator=generator, dtype=torch.float64)
    action = 0.7 * torch.randn(episodes, steps, 1, generator=generator, dtype=torch.float64)
    for t in range(steps):
        state[:, t + 1] = state[:, t] / 2 + action[:, t]
    log = on_policy(state, -(state[:, :-1].square() + action.square())[..., 0])
    draws = {"target_draws": -log.state[:, None] / 4, "last_target_draws": -log.last_state[:, None] / 4}
    bare = {"action_labels": None, "behavior_logprob": None, "target_logprob": None}
    return replace(log, action=action.flatten(0, 1), **bare, **draws)


def true_value(state):
    return -state[:, 0].square() * (1 + 1 / 16) / (1 - 0.8 / 16)


def only(*maps, ridges=(1e-6,)):
    return AutoEstimator(Search([], [], [], [], ridges=ridges, action_features=maps))


def test_a_deterministic_target_is_valued_without_ratios_and_predicts_without_its_code():
    log = steered()
    found = only(ActionFeatures(KernelFeatures(QuadraticKernel()))).estimate(Task(log, 0.8))
    assert found.value == pytest.approx(float(true_value(log.starts).mean()), rel=1e-3)
    stored, state = rebuild(describe(found.model), found.model.state_dict()), torch.tensor([[0.5], [-1.0]]).double()
    torch.testing.assert_close(stored.predict(state).values, true_value(state), rtol=0, atol=0.01)


@pytest.mark.parametrize("own", [False, True])
def test_learned_features_find_the_closed_form(own):
    torch.manual_seed(0)
    log, network = steered(), torch.nn.Sequential(torch.nn.Linear(2, 24), torch.nn.SiLU()) if own else None
    features = ActionFeatures(LearnedFeatures(network, hidden=64, steps=600, batch_size=64))
    found = only(features, ridges=[1e-6, 1e-3]).estimate(Task(log, 0.8))
    assert found.value == pytest.approx(float(true_value(log.starts).mean()), rel=0.05)
    assert (found.prediction.values - true_value(log.starts)).square().mean() < 0.05 * true_value(log.starts).var()


def test_the_correction_undoes_a_ridge_that_is_far_too_strong():
    log = steered()
    found = only(ActionFeatures(KernelFeatures(QuadraticKernel())), ridges=[1e3]).estimate(Task(log, 0.8))
    true = float(true_value(log.starts).mean())
    assert abs(found.diagnostics.candidates[0]["value"] - true) > 2
    assert found.value == pytest.approx(true, abs=0.15)
    assert found.value == pytest.approx(float(found.model.predict(log.starts).values.mean()))


def plain():
    return AutoEstimator(Search([KernelFeatures(MaternKernel())], [], [], [], [Recipe()], [1e-3, 1e2], None, []))


def test_episodes_of_fixed_length_need_no_clock_in_the_state():
    state, reward = drifting(150, 6), torch.zeros(150, 6)
    reward[:, -1] = 1
    found = plain().estimate(Task(on_policy(state, reward, terminal=True), 0.7))
    assert found.diagnostics.chosen["time"] == 1
    assert found.value == pytest.approx(0.7**5, abs=0.01)


def test_a_sample_with_no_event_where_it_counts_does_not_collapse_the_interval():
    reward, action = torch.zeros(600, 1), (torch.arange(600) % 6 == 0).long()
    reward[1:100:24] = 1
    chance = torch.where(action == 1, 1 / 6, 5 / 6).double()
    log = replace(on_policy(torch.zeros(600, 2, 1), reward, terminal=True), action=action, action_labels=("0", "1"))
    found = plain().estimate(
        Task(replace(log, behavior_logprob=chance.log(), target_logprob=action.double().log()), 0.0)
    )
    assert found.value == pytest.approx(0, abs=1e-6)
    # No event in 100 trials leaves chances up to 0.036 open, by the exact binomial interval.
    assert 0.03 < found.uncertainty.half_width() < 0.06


def test_a_logger_without_noise_cannot_speak_for_another_controller():
    log, estimator = steered(), only(ActionFeatures(KernelFeatures(QuadraticKernel())))
    assert estimator.estimate(Task(log, 0.8)).answerable
    found = estimator.estimate(Task(replace(log, action=log.state.tanh()), 0.8))
    assert not found.answerable
    assert found.warnings[0].code == "logger_too_narrow"


def test_the_ratios_mend_features_that_cannot_tell_which_action_suits_a_state():
    generator = torch.Generator().manual_seed(0)
    kind, action = torch.randint(30, (2, 6000), generator=generator)
    log = on_policy(kind[:, None, None].expand(-1, 2, 1), (kind == action)[:, None], terminal=True)
    probs, labels = torch.eye(30, dtype=torch.float64)[kind], tuple(f"item {'i' * size}" for size in range(30))
    chances = {"behavior_logprob": log.reward * 0 - math.log(30), "target_logprob": log.reward.log()}
    log = replace(log, action=action, action_labels=labels, target_probs=probs, **chances)
    found = only(ActionFeatures(KernelFeatures(landmarks=8))).estimate(Task(log, 0.0))
    assert found.diagnostics.candidates[0]["value"] < 0.1
    assert found.value == pytest.approx(1, abs=0.05)
