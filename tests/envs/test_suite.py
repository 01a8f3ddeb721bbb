import json
from dataclasses import replace
from pydoc import locate

import gymnasium
import numpy as np
import pytest
import torch

from mixedac_pl.envs import make_problem
from mixedac_pl.envs.recording import write_recording
from mixedac_pl.envs.suite import SUITE
from mixedac_pl.errors import InputError

SIMULATED = [name for name in SUITE if name != "hopper"]


def assert_mean_is(sample, value, stderr=0.0):
    assert abs(sample.mean() - value) < 4 * (sample.var() / len(sample) + stderr**2) ** 0.5


def returns_of(log, gamma):
    return log.reward.new_zeros(len(log)).index_add(0, log.episode, gamma**log.position * log.reward)


@pytest.mark.parametrize("name", SIMULATED)
def test_a_log_depends_on_its_seed_and_its_setting(name):
    problem, final = make_problem(name), make_problem(name, setting="final")
    assert final.noise != problem.noise
    assert final.episodes != problem.episodes
    first, again, other = (problem.record(3, seed).state for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first[0], other[0])


@pytest.mark.parametrize("name", [name for name in SIMULATED if "controller" not in name and name != "swing_up"])
def test_logged_chances_are_those_of_the_policy_that_acted(name):
    log = make_problem(name).record(300)
    assert_mean_is((log.target_logprob - log.behavior_logprob).exp(), 1.0)
    assert torch.allclose(log.target_probs.gather(1, log.action[:, None])[:, 0], log.target_logprob.exp())


@pytest.mark.parametrize("name", SIMULATED)
def test_the_loggers_true_value_is_the_mean_return_of_long_logs(name):
    problem = make_problem(name, start_rollouts=2000)
    problem = replace(problem, gamma=min(problem.gamma, 0.6), horizon=min(problem.horizon, 20))
    assert_mean_is(returns_of(problem.record(2000), problem.gamma), *problem.behavior_value())


def test_a_deterministic_target_is_logged_as_its_one_action_and_a_noisy_one_as_draws_around_it():
    exact, noisy = (make_problem(name).record(3) for name in ("controller", "noisy_controller"))
    assert exact.target_logprob is None
    assert torch.equal(exact.target_draws[:, 0], make_problem("controller").target(exact.state).sample())
    assert exact.last_target_draws.shape == (3, 1, 6)
    assert noisy.target_logprob.isfinite().all()
    assert (noisy.target_draws - exact.target_draws).std() == pytest.approx(0.15, rel=0.1)


def test_the_protocol_gives_other_doses_no_chance():
    assert make_problem("doses").record(5).target_logprob.unique().tolist() == pytest.approx([-np.inf, 0], abs=1e-12)


def test_visits_pay_once_at_their_end():
    log = make_problem("visits", setting="final", episodes=5).record()
    assert log.length.tolist() == [10] * 5
    assert torch.equal(log.reward != 0, log.is_terminal)


def test_rare_events_have_their_exact_values_whatever_is_done():
    problem = make_problem("rare_events", reference_states=2)
    log = problem.record(40_000)
    for action in (0, 1):
        assert_mean_is(log.reward[log.action == action], 0.01)
    states, values, _ = problem.reference()
    for state, value in zip(states, values, strict=True):
        near = (log.starts[:, 0] - state[0]).abs() < 0.3
        assert_mean_is(returns_of(log, problem.gamma)[near], value)


def test_the_pendulum_steps_as_gymnasiums_does():
    log, env = make_problem("swing_up").record(1), gymnasium.make("Pendulum-v1").unwrapped
    assert log.action.abs().max() == 2
    assert log.behavior_logprob.isfinite().all()
    for row in range(0, log.steps, 10):
        cos, sin, speed = log.state[row].tolist()
        env.state = np.array([np.arctan2(sin, cos), speed])
        following, reward, *_ = env.step(log.action[row].numpy())
        assert [*following, reward] == pytest.approx([*log.next_state[row].tolist(), float(log.reward[row])], abs=1e-5)


def test_the_pendulums_twelve_actors_rise_in_value(monkeypatch):
    monkeypatch.setattr("mixedac_pl.envs.problem._NEGLIGIBLE", 0.05)
    problem = make_problem("swing_up", start_rollouts=64)
    values = [actor.value for actor in problem.graded_targets()]
    assert len(values) == 12
    assert (np.diff(values) > 0).all()
    assert values[3] < problem.behavior_value().value < values[8] < problem.start_value().value


def test_the_ward_pays_only_at_an_ending_and_its_target_mostly_agrees_with_the_logger():
    log = make_problem("ward").record(1000)
    assert log.reward.unique().tolist() == [-1, 0, 1]
    assert torch.equal(log.reward != 0, log.is_terminal)
    assert len(log.state.unique(dim=0)) > 600
    assert (log.behavior_probs.amax(1) > 0.95).all()
    assert 0.7 < (log.behavior_probs.argmax(1) == log.target_probs.argmax(1)).double().mean() < 0.9


def test_the_mailing_plans_true_value_is_the_mean_reward_where_the_trial_followed_it():
    problem = make_problem("segments", start_rollouts=20_000)
    log = problem.record(300_000)
    assert [len(codes.unique()) for codes in log.state.T[3:]] == [4, 5, 4]
    assert_mean_is(log.reward[log.target_logprob.isfinite()], *problem.start_value())


def test_hopper_steps_as_gymnasiums_does_and_logs_no_probabilities():
    pytest.importorskip("mujoco")
    problem, env = make_problem("hopper"), gymnasium.make("Hopper-v5").unwrapped
    log = problem.record(3)
    assert log.behavior_logprob is log.target_logprob is None
    assert torch.equal(problem.record(3).reward, log.reward)
    for row in [*range(0, log.steps, 20), *log.is_last.nonzero()[:, 0].tolist()]:
        state = log.state[row].numpy()
        if np.abs(state).max() < 10:
            env.reset(seed=0)
            env.set_state(np.append(0, state[:5]), state[5:])
            following, reward, fallen, _, _ = env.step(log.action[row].numpy())
            assert following == pytest.approx(log.next_state[row].numpy(), abs=1e-4)
            assert (reward, fallen) == (pytest.approx(float(log.reward[row]), abs=1e-4), log.is_terminal[row])


def test_a_recording_names_a_class_that_rebuilds_the_problem(tmp_path):
    problem = make_problem("clicks", setting="final", episodes=5)
    write_recording(problem, tmp_path / "out", reference=False)
    stored = json.loads((tmp_path / "out/problem.json").read_text())["problem"]
    assert locate(stored["class_path"])(**stored["init_args"]) == problem


@pytest.mark.parametrize(
    ("options", "words"), [({"setting": "test"}, "development or final"), ({"noise": -1}, "noise")]
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        make_problem("wear", **options)
