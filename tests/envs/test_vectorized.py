import pickle
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from jsonargparse import ArgumentParser

from mixedac_pl.envs import LQR, CartPole, Env1, Env2, Problem, Tabular, make_problem
from mixedac_pl.envs.switching import _LATENT_MATRICES, _SENSOR
from mixedac_pl.errors import InputError

NAMES = ["env1", "env2", "cartpole", "lqr", "tabular"]


def discounted_returns(problem, worlds, policy, steps):
    """A plain rollout loop that shares only the dynamics with the package."""
    torch.manual_seed(0)
    rng, total, alive = np.random.default_rng(0), np.zeros(len(worlds)), np.ones(len(worlds), bool)
    for step in range(steps):
        action = policy(torch.from_numpy(worlds[:, : problem.state_size])).sample().numpy()
        worlds, reward, terminal = problem.step(worlds, action, rng)
        total += problem.gamma**step * reward * alive
        alive &= ~terminal
    return total


def assert_mean_is(returns, value, stderr=0.0):
    assert abs(returns.mean() - value) < 4 * np.sqrt(returns.var() / len(returns) + stderr**2)


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric and normalized)")
@pytest.mark.parametrize("name", ["Env1", "Env2", "CartPole", "LQR", "Tabular"])
def test_registered_environments_pass_gymnasiums_checker(name):
    check_env(gymnasium.make(f"mixedac/{name}-v0").unwrapped)


def test_gymnasium_episodes_are_cut_at_the_horizon_and_refuse_unknown_actions():
    env = gymnasium.make("mixedac/Env1-v0")
    env.reset(seed=0)
    assert [env.step(1)[3] for _ in range(60)] == [False] * 59 + [True]
    with pytest.raises(InputError, match="from 0 to 1"):
        env.step(2)


@pytest.mark.parametrize("name", NAMES)
def test_a_log_depends_on_its_seed_alone_and_leaves_the_global_generator_alone(name):
    problem = make_problem(name, horizon=10, episodes=4)
    before = torch.get_rng_state()
    log = problem.record(seed=3)
    assert torch.equal(torch.get_rng_state(), before)
    torch.rand(1)
    assert torch.equal(pickle.loads(pickle.dumps(problem)).record(seed=3).action, log.action)
    assert not torch.equal(problem.record(seed=4).action, log.action)


@pytest.mark.parametrize("name", NAMES)
def test_logged_probabilities_are_those_of_the_policy_that_acted(name):
    log = make_problem(name).record(200)
    assert_mean_is((log.target_logprob - log.behavior_logprob).exp().numpy(), 1.0)
    assert log.state.dtype == log.reward.dtype == log.behavior_logprob.dtype == torch.float64
    if log.discrete:
        assert torch.allclose(log.target_probs.gather(1, log.action[:, None])[:, 0].log(), log.target_logprob)


def test_env1_has_the_papers_size_reward_and_noise():
    log = Env1().record()
    assert log.length.tolist() == [60] * 35
    goal = torch.tensor([0.1, 0.05, 0, -0.05, 0.08], dtype=torch.float64)
    assert torch.allclose(log.reward, -(log.state - goal).square().sum(1))
    for action, first_row in enumerate([[0.9, 0.1, 0, 0, 0], [0.72, 0.2, 0.08, 0, 0]]):
        chosen = log.action == action
        noise = log.next_state[chosen, 0] - log.state[chosen] @ log.state.new_tensor(first_row)
        assert noise.std() == pytest.approx(0.05, rel=0.1)


def test_env2_has_the_papers_radii_and_starts_its_references_from_the_pseudoinverse():
    assert np.abs(np.linalg.eigvals(_LATENT_MATRICES)).max(1) == pytest.approx([0.87, 0.83])
    assert np.linalg.norm(_SENSOR, axis=1) == pytest.approx(np.ones(5))
    problem = Env2(reference_states=2, rollouts=1000, horizon=5)
    for state, value, stderr in zip(*(part.numpy() for part in problem.reference(truncated=True)), strict=True):
        world = np.append(state, np.linalg.lstsq(_SENSOR, state, rcond=None)[0])
        assert_mean_is(discounted_returns(problem, np.tile(world, (1000, 1)), problem.target, 5), value, stderr)


def test_cartpole_logs_replay_in_gymnasiums_own_environment():
    log = CartPole(horizon=60).record(10)
    assert 0 < log.terminal.sum() < 10
    env = gymnasium.make("CartPole-v1").unwrapped
    for row, following in enumerate(log.next_state.numpy()):
        env.reset()
        env.state = log.state[row].numpy()
        _, reward, terminated, *_ = env.step(int(log.action[row]))
        np.testing.assert_allclose(env.state, following, atol=1e-12)
        assert (reward, terminated) == (log.reward[row], log.is_terminal[row])


@pytest.mark.parametrize(("problem", "steps"), [(LQR(horizon=6), 100), (Tabular(horizon=12), 250)])
def test_exact_values_agree_with_rollouts(problem, steps):
    starts = problem.start(2000, np.random.default_rng(1))
    assert_mean_is(discounted_returns(problem, starts, problem.target, steps), problem.start_value().value)
    assert_mean_is(discounted_returns(problem, starts, problem.behavior, steps), problem.behavior_value().value)
    for truncated, length in ((True, problem.horizon), (False, steps)):
        states, values, _ = problem.reference(truncated)
        worlds = states[:1].numpy().repeat(2000, 0)
        assert_mean_is(discounted_returns(problem, worlds, problem.target, length), float(values[0]))


def test_monte_carlo_values_and_errors_agree_with_a_plain_loop():
    problem = Env1(horizon=3, reference_states=2, rollouts=1000, start_rollouts=1000)
    for truncated, steps in ((True, 3), (False, 120)):
        states, values, stderr = (part.numpy() for part in problem.reference(truncated))
        returns = discounted_returns(problem, states[1:].repeat(1000, 0), problem.target, steps)
        assert_mean_is(returns, values[1], stderr[1])
        assert stderr[1] == pytest.approx(returns.std() / np.sqrt(1000), rel=0.2)
    starts = problem.start(1000, np.random.default_rng(1))
    assert_mean_is(discounted_returns(problem, starts, problem.target, 120), *problem.start_value())


@pytest.mark.parametrize("problem", [CartPole(gamma=0.97, start_rollouts=1000), LQR(), Tabular()])
def test_graded_targets_rise_in_value_and_overlap_with_the_log(problem):
    graded, log = problem.graded_targets(), problem.record()
    assert len(graded) == 8
    assert (np.diff([target.value for target in graded]) > 0).all()
    for target in graded:
        ratio = (target.policy(log.state).log_prob(log.action) - log.behavior_logprob).exp()
        assert ratio.mean() ** 2 / ratio.square().mean() > 0.4


def test_cached_values_follow_the_options():
    problem = Env1(gamma=0.5, reference_states=2, rollouts=3)
    assert torch.equal(problem.reference().values, problem.reference().values)
    for change in ({"gamma": 0.4}, {"rollouts": 4}):
        assert not torch.equal(replace(problem, **change).reference().values, problem.reference().values)


def test_a_config_can_build_a_problem():
    parser = ArgumentParser()
    parser.add_argument("--problem", type=Problem)
    config = parser.parse_args(["--problem=mixedac_pl.envs.CartPole", "--problem.horizon=7"])
    assert parser.instantiate(config).problem == CartPole(horizon=7)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cartpol", {}, "Did you mean cartpole"),
        ("env1", {"horizn": 3}, "Did you mean horizon"),
        ("lqr", {"rollouts": 3}, "no option 'rollouts'"),
        ("env1", {"gamma": 1}, "below 1"),
        ("env1", {"gamma": "high"}, "gamma is 'high'"),
        ("env1", {"episodes": 2.5}, "episodes is 2.5"),
        ("env1", {"rollouts": 1}, "at least 2"),
    ],
)
def test_bad_names_and_options_are_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        make_problem(name, **options)
