from dataclasses import replace
from importlib.resources import files

import pytest
import torch
import yaml
from jsonargparse import ArgumentParser
from lightning.pytorch import Trainer

from mixedac_pl import AutoEstimator, Episodes, InputError, SelfTuningMixedAC, Task
from mixedac_pl.auto import constants
from mixedac_pl.auto.search import Search
from mixedac_pl.datamodules import InMemoryDataModule
from mixedac_pl.modules import (
    KernelFeatures,
    MaternKernel,
    MixedACValueModule,
    QuadraticKernel,
    Recipe,
    TracedResidual,
)
from mixedac_pl.modules.portable import describe, rebuild
from mixedac_pl.modules.training.runner import quiet_lightning
from tests.chains import GAMMA, Chain

CELLS = torch.eye(4, dtype=torch.float64)


def single(recipe=None, ridge=1e-6, kernel=None, **settings):
    """An estimator with one candidate."""
    features = [KernelFeatures(kernel or MaternKernel())]
    return AutoEstimator(Search(features, [], [], [], [recipe or Recipe()], [ridge], None, []), **settings)


def codes(estimate):
    return [caution.code for caution in estimate.warnings]


def on_policy(state, reward, terminal=False):
    """Episodes from ``[E, T + 1, d]`` states and ``[E, T]`` rewards."""
    count, steps = reward.shape
    zero = torch.zeros(count * steps, dtype=torch.float64)
    ends = torch.full((count,), steps), state[:, -1].double(), torch.full((count,), terminal)
    places = torch.arange(count), torch.zeros(count, dtype=torch.long)
    rows = state[:, :-1].flatten(0, 1).double(), zero.long(), reward.flatten().double()
    return Episodes(*rows, *ends, *places, ("0",), zero, zero)


def drifting(episodes, steps, seed=0):
    """``[E, T + 1, 2]`` independent autoregressions that keep 0.8 of themselves."""
    state = torch.randn(episodes, steps + 1, 2, generator=torch.Generator().manual_seed(seed))
    for t in range(steps):
        state[:, t + 1] = 0.8 * state[:, t] + 0.6 * state[:, t + 1]
    return state


@pytest.fixture(scope="module")
def task():
    return Task(Chain(ending=0.2).record(80, 12), GAMMA, CELLS)


@pytest.fixture(scope="module")
def estimate(task):
    return AutoEstimator().estimate(task)


def test_a_table_is_valued_within_its_intervals_and_far_from_the_logger(estimate):
    chain, (low, high) = Chain(ending=0.2), estimate.prediction.intervals.T
    assert ((low < chain.value()) & (chain.value() < high)).all()
    assert (chain.value(chain.behavior) < low).all()
    assert not estimate.warnings


def test_the_result_says_what_was_tried_and_chosen(estimate, task):
    found = estimate.diagnostics
    assert sum(row["weight"] for row in found.candidates) == pytest.approx(1)
    assert {row["alpha"] for row in found.candidates} == {0, 0.5, 1}
    assert any("adaptive critic" in row["name"] for row in found.candidates)
    assert {"features", "alpha", "horizon", "history", "adaptive_critic"} <= found.chosen.keys()
    assert found.weights["count"] == len(found.ratio) == len(found.fitted) == len(found.residual) == task.episodes.steps


def test_the_model_survives_being_stored_as_json_and_tensors(estimate):
    again = rebuild(describe(estimate.model), estimate.model.state_dict()).predict(CELLS)
    torch.testing.assert_close(vars(again), vars(estimate.prediction))


@pytest.mark.parametrize("factor", [1e-15, -3e12])
def test_values_and_intervals_scale_with_the_rewards(task, estimate, factor):
    scaled = AutoEstimator().estimate(
        replace(task, episodes=replace(task.episodes, reward=factor * task.episodes.reward))
    )
    assert scaled.value / factor == pytest.approx(estimate.value, rel=1e-6)
    assert scaled.uncertainty.half_width() / abs(factor) == pytest.approx(estimate.uncertainty.half_width(), rel=1e-5)


def test_one_candidate_is_the_value_module_with_the_same_options(task):
    residual = TracedResidual(5)
    module = MixedACValueModule(KernelFeatures(), GAMMA, 1.0, None, 0, "exact", residual, True, True, published=True)
    with quiet_lightning():
        trainer = Trainer(accelerator="cpu", logger=False, enable_checkpointing=False, barebones=True, max_epochs=1)
        data = InMemoryDataModule(task.episodes)
        trainer.fit(module, data.with_splits(fit=data.groups("all")))
    found = single(Recipe(0, residual, [1])).estimate(task)
    torch.testing.assert_close(found.prediction.values, module(CELLS), rtol=1e-5, atol=0)


def test_traces_solve_the_equations_written_out_as_a_loop(task):
    log, a, b = task.episodes, torch.zeros(4, 4).double(), torch.zeros(4).double()
    ratio, following = (log.target_logprob - log.behavior_logprob).exp(), log.next_state * ~log.is_terminal[:, None]
    trace = 0
    for t in range(log.steps):
        trace = log.state[t] + (log.position[t] > 0) * GAMMA * 0.75 * min(ratio[t - 1], 1) * trace
        a += torch.outer(trace, ratio[t] * (log.state[t] - GAMMA * following[t]))
        b += trace * ratio[t] * log.reward[t]
    found = single(Recipe(0, TracedResidual(4), [1])).estimate(task)
    torch.testing.assert_close(found.prediction.values, torch.linalg.solve(a, b), rtol=1e-5, atol=0)


def test_the_sampling_error_is_that_of_the_episodes_means():
    reward = torch.randn(30, 4, generator=torch.Generator().manual_seed(0)) + torch.arange(30)[:, None] % 3
    found = single(folds=30).estimate(Task(on_policy(torch.zeros(30, 5, 1), reward), 0.5))
    means = reward.double().mean(1) / (1 - 0.5)
    assert found.value == pytest.approx(float(means.mean()))
    assert float(found.uncertainty.influence.norm()) == pytest.approx(float(means.std()) / 30**0.5)


def test_the_sampling_of_starts_counts_only_without_a_query():
    state = drifting(40, 1)
    task = Task(on_policy(state, state[:, :1, 0], terminal=True), 1.0)
    estimator = single(kernel=QuadraticKernel())
    starts, fixed = (estimator.estimate(replace(task, query=query)) for query in (None, task.states))
    assert starts.value == pytest.approx(float(state[:, 0, 0].mean()), abs=1e-5)
    assert float(starts.uncertainty.influence.norm()) == pytest.approx(float(state[:, 0, 0].std()) / 40**0.5, rel=1e-3)
    assert fixed.uncertainty.half_width() < 1e-4


@pytest.mark.parametrize(("gamma", "terminal", "value"), [(0.0, False, 1), (1.0, True, 6), (0.5, True, 2.75)])
def test_any_discount_is_exact_on_a_deterministic_log_of_two_episodes(gamma, terminal, value):
    clock = torch.arange(4.0).expand(2, 4)
    found = AutoEstimator().estimate(Task(on_policy(clock[..., None], clock[:, 1:], terminal), gamma))
    assert found.value == pytest.approx(value, rel=1e-3)
    assert codes(found) == ["few_episodes"]


def test_rewards_of_zero_have_a_value_of_zero():
    found = AutoEstimator().estimate(Task(on_policy(drifting(6, 5), torch.zeros(6, 5)), 0.9))
    assert found.value == 0
    assert found.uncertainty.half_width() > 0, "30 steps with no event do not show that there are none"


def test_pure_noise_on_a_few_episodes_is_not_chased():
    reward = 5 + torch.randn(8, 40, generator=torch.Generator().manual_seed(1))
    found = AutoEstimator().estimate(Task(on_policy(drifting(8, 40), reward), 0.9))
    assert (found.prediction.values - 50).abs().max() < 4


def test_a_hidden_column_is_warned_of_and_a_full_state_is_not():
    state = drifting(40, 30)
    full, partial = (
        single(kernel=QuadraticKernel()).estimate(Task(on_policy(seen, state[:, :-1].sum(2)), 0.8))
        for seen in (state, state[..., :1])
    )
    assert codes(full) == []
    assert codes(partial) == ["hidden_state"]
    assert partial.uncertainty.allowance > 100 * full.uncertainty.allowance


def test_action_history_is_chosen_where_rewards_lag_behind_actions():
    action = (torch.rand(60, 12, generator=torch.Generator().manual_seed(0)) < 0.5).long()
    log = on_policy(torch.zeros(60, 13, 1), torch.nn.functional.pad(action[:, :-1] - 0.5, (1, 0)))
    half, mostly = torch.tensor(0.5).double().log(), (0.1 + 0.8 * action.flatten().double()).log()
    log = replace(log, action=action.flatten(), action_labels=("0", "1"), target_logprob=mostly)
    found = AutoEstimator().estimate(Task(replace(log, behavior_logprob=half.expand(720)), 0.5))
    assert found.diagnostics.chosen["history"] > 0.9
    assert found.value == pytest.approx(0.4, abs=0.06)
    after = found.model.predict(torch.zeros(2, 1).double(), torch.eye(2).double()[:, None]).values
    assert after.tolist() == pytest.approx([-0.1, 0.9], abs=0.1)


def test_a_far_query_has_no_support_a_wide_interval_and_a_warning(task):
    found = single().estimate(replace(task, query=torch.cat([CELLS[:1], 9 * CELLS[:1]])))
    width = found.prediction.intervals.diff()[:, 0]
    assert found.prediction.support.tolist() == [1, 0]
    assert width[1] > 2 * width[0]
    assert codes(found) == ["far_queries"]
    assert "number 2" in found.warnings[0].message


def test_a_value_beyond_what_the_rewards_allow_is_warned_of():
    state = drifting(40, 10)
    task = Task(on_policy(state, state[:, :-1, 0]), 0.0, torch.tensor([[30.0, 0.0]]).double())
    assert "out_of_range" in codes(single(kernel=QuadraticKernel()).estimate(task))


def test_an_estimated_logger_adds_an_allowance(task):
    logged, estimated = (
        single().estimate(replace(task, episodes=replace(task.episodes, **changes)))
        for changes in ({}, {"behavior_logprob": None})
    )
    assert estimated.value == pytest.approx(logged.value, rel=0.1)
    added = estimated.uncertainty.allowance**2 - logged.uncertainty.allowance**2
    assert added > (0.01 * logged.value) ** 2
    assert estimated.diagnostics.behavior["model"] != logged.diagnostics.behavior["model"]


def test_the_shipped_config_spells_out_the_defaults():
    parser = ArgumentParser()
    parser.add_argument("model", type=SelfTuningMixedAC)
    config = yaml.safe_load(files("mixedac_pl.configs").joinpath("auto.yaml").read_text())
    model = parser.instantiate(parser.parse_object({"model": config["model"]})).model
    assert describe(model) == describe(SelfTuningMixedAC())


def test_a_large_log_is_selected_on_a_sample_and_corrected_whole(monkeypatch, estimate):
    monkeypatch.setattr(constants, "LARGE_LOG", 1000)
    chain = Chain(ending=0.2)
    log = chain.record(2000, 12)
    found = AutoEstimator(sample=500).estimate(Task(log, GAMMA, CELLS))
    assert found.diagnostics.chosen["selection_steps"] <= 500
    assert found.diagnostics.weights["count"] == log.steps
    assert len(found.model.features) == 1
    assert found.uncertainty.influence.norm() < estimate.uncertainty.influence.norm() / 3
    assert found.value == pytest.approx(float(chain.value().mean()), abs=found.uncertainty.half_width())


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Recipe(focus=2), "focus"),
        (lambda: TracedResidual(horizon=0), "horizon"),
        (lambda: Search([], [], adaptive_features=[]), "feature map"),
        (lambda: AutoEstimator(folds=1).estimate(Task(Chain().record(5, 3), 0.9)), "folds"),
        (lambda: AutoEstimator().estimate(Task(Chain().record(5, 3), 1.0)), "terminal"),
    ],
)
def test_settings_that_cannot_work_are_refused(build, words):
    with pytest.raises(InputError, match=words):
        build()


def test_a_poor_fit_of_a_full_state_is_not_taken_for_hidden_state():
    state = drifting(100, 30)
    reward = (2 * state[:, :-1, 0]).sin().sign()
    assert "hidden_state" not in codes(single(kernel=QuadraticKernel()).estimate(Task(on_policy(state, reward), 0.8)))


def test_states_that_are_known_by_a_number_are_not_taken_for_hidden_state():
    generator = torch.Generator().manual_seed(0)
    moves, reward = torch.randint(60, (60, 2), generator=generator), torch.randn(60, generator=generator)
    state = torch.randint(60, (100, 31), generator=generator)
    for t in range(30):
        state[:, t + 1] = moves[state[:, t], torch.randint(2, (100,), generator=generator)]
    assert "hidden_state" not in codes(single().estimate(Task(on_policy(state[..., None], reward[state[:, :-1]]), 0.8)))


def test_the_logs_own_rows_are_never_far_queries():
    state = drifting(400, 30)
    state[7, 3] = 9
    log = on_policy(state, state[:, :-1, 0])
    query = torch.cat([log.state[7 * 30 + 3][None], log.state[log.state.norm(dim=1).topk(20).indices]])
    assert "far_queries" not in codes(single(sample=1000).estimate(Task(log, 0.5, query)))
