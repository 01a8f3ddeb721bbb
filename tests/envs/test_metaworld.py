import pickle
import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from metaworld.env_dict import ALL_V3_ENVIRONMENTS
from metaworld.policies import ENV_POLICY_MAP
from metaworld.types import Task

from mixedac_pl.envs import MetaWorld, make_problem
from mixedac_pl.envs.metaworld import mean_return
from mixedac_pl.envs.sawyer import simulator
from mixedac_pl.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:Constant")

PAPER_TASKS = ["door-open-v3", "drawer-open-v3", "button-press-v3", "faucet-open-v3"]
TINY = MetaWorld(gamma=0.3, horizon=4, episodes=3, reference_states=3, rollouts=2, workers=1)


@pytest.mark.parametrize("task", [*PAPER_TASKS, "basketball-v3", "stick-push-v3"])
def test_a_restarted_episode_has_the_bits_of_metaworlds_own(task):
    sawyer, expert, rng = simulator(task), ENV_POLICY_MAP[task](), np.random.default_rng(0)
    layout = sawyer.draw_layout(rng)
    sawyer.reset(layout)
    for _ in range(20):
        sawyer.step(rng.uniform(-1, 1, 4))

    env = ALL_V3_ENVIRONMENTS[task]()
    env.set_task(Task(task, pickle.dumps({"env_cls": type(env), "rand_vec": layout, "partially_observable": False})))
    observation, _ = env.reset()
    np.testing.assert_array_equal(sawyer.restart(), observation)
    for _ in range(100):
        action = np.tanh(expert.get_action(observation.copy()) + 0.3 * rng.standard_normal(4))
        observation, reward, *_ = env.step(action)
        ours, our_reward = sawyer.step(action)
        np.testing.assert_array_equal(ours, observation)
        assert our_reward == reward


@pytest.mark.parametrize("task", PAPER_TASKS)
def test_reference_values_equal_a_plain_reset_and_step_loop(task, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    plain_values = runpy.run_module("references")["plain_values"]
    problem = MetaWorld(task=task, reference_states=1, rollouts=2, workers=1)
    np.testing.assert_allclose(problem.reference(truncated=True).values, plain_values(problem), rtol=1e-12)
    # With so few rollouts, each of them runs past the horizon.
    np.testing.assert_allclose(problem.reference().values, plain_values(replace(problem, horizon=110)), rtol=1e-12)


def test_the_standard_error_allows_for_tails_that_few_rollouts_have():
    rng = np.random.default_rng(0)
    head = rng.standard_normal((20_000, 20))
    values, stderr = mean_return(head, 1 + 0.5 * head[:, :4] + 0.5 * rng.standard_normal((20_000, 4)))
    assert values.mean() == pytest.approx(1, abs=0.02)
    assert np.mean(stderr**2) == pytest.approx(values.var(), rel=0.05)


def test_results_do_not_depend_on_the_number_of_workers(tmp_path, monkeypatch):
    results = []
    for workers in (1, 2):
        monkeypatch.setenv("MIXEDAC_CACHE", str(tmp_path / str(workers)))
        problem = replace(TINY, workers=workers)
        results.append([*problem.reference(), problem.record(12).state])
    assert all(map(torch.equal, *results))


def test_fewer_reference_states_are_the_first_of_more_and_are_not_simulated_again(monkeypatch):
    full = TINY.reference()
    monkeypatch.delattr(MetaWorld, "_roll")
    assert torch.equal(replace(TINY, reference_states=2).reference().values, full.values[:2])


@pytest.mark.parametrize(
    "change",
    [{"gamma": 0.31}, {"horizon": 3}, {"rollouts": 3}, {"fixed_goal": True}, {"random_map": 0}, {"task": "reach-v3"}],
)
def test_the_cache_tells_options_apart(change):
    assert not torch.equal(TINY.reference(True).values, replace(TINY, **change).reference(True).values)


def test_episodes_draw_their_own_goals_unless_it_is_fixed():
    goals = torch.cat([TINY.record().starts, TINY.record(seed=1).starts, TINY.reference().states])[:, -3:]
    assert len(goals.unique(dim=0)) == 9
    fixed = replace(TINY, fixed_goal=True)
    assert len(torch.cat([fixed.record().starts, fixed.reference().states]).unique(dim=0)) == 1


def test_a_repeated_layout_starts_as_a_full_reset_does():
    sawyer, rng = simulator("door-open-v3"), np.random.default_rng(0)
    layout, other, actions = sawyer.draw_layout(rng), sawyer.draw_layout(rng), rng.uniform(-1, 1, (20, 4))

    def episode(start):
        sawyer.draw_layout(rng)
        return np.array([sawyer.reset(start), *(sawyer.step(action)[0] for action in actions)])

    first, repeated, elsewhere = episode(layout), episode(layout), episode(other)
    np.testing.assert_array_equal(repeated, first)
    assert not np.array_equal(elsewhere, first)


def test_a_start_shows_the_object_where_it_really_is():
    log = replace(TINY, task="drawer-open-v3").record()
    assert torch.allclose(log.starts[:, 4:7], log.last_state[:, 4:7], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "options", "share"),
    [("door_open", {}, 0.8), ("faucet_open", {}, 0.6), ("door_open", {"exploration": 0}, 0)],
)
def test_logged_actions_are_the_clipped_expert_plus_the_mixtures_noise(name, options, share):
    problem = make_problem(name, horizon=100, episodes=6, workers=1, **options)
    log = problem.record()
    expert = ENV_POLICY_MAP[problem.task]()
    mean = np.array([expert.get_action(state.copy()).clip(-1, 1) for state in log.state.numpy()])
    np.testing.assert_array_equal(problem.target(log.state).loc, mean)
    assert (log.action.atanh().numpy() - mean).var() == pytest.approx(share + (1 - share) * 0.3**2, rel=0.1)
    assert (log.target_logprob - log.behavior_logprob).exp().mean() == pytest.approx(1, abs=0.2)


def test_common_random_numbers_order_the_graded_targets_from_two_rollouts():
    graded = replace(TINY, gamma=0.6, graded_rollouts=2).graded_targets()
    assert len(graded) == 8
    assert (np.diff([target.value for target in graded]) > 0).all()


def test_the_start_value_estimates_the_mean_of_the_reference_values():
    problem = replace(TINY, start_rollouts=10, reference_states=10)
    (value, stderr), values = problem.start_value(), problem.reference().values
    assert abs(value - values.mean()) < 5 * stderr < 0.5 * value
    assert problem.behavior_value().value != value


def test_the_target_survives_pickling_and_refuses_states_of_another_width():
    states = TINY.record().state
    assert torch.equal(pickle.loads(pickle.dumps(TINY.target))(states).loc, TINY.target(states).loc)
    with pytest.raises(InputError, match="rows of 39"):
        TINY.target(states[:, :5])


def test_tasks_are_found_in_either_spelling():
    assert make_problem("peg_insert_side") == make_problem("peg-insert-side-v3") == MetaWorld(task="peg-insert-side-v3")
    with pytest.raises(InputError, match="Did you mean door_open"):
        make_problem("door_opn")
    with pytest.raises(InputError, match="Did you mean door-open-v3"):
        MetaWorld(task="door-open-v2")


@pytest.mark.parametrize("name", ["door_open", "reach-v3", "reach"])
def test_a_missing_extra_is_named(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "metaworld.env_dict", None)
    with pytest.raises(InputError, match="pip install metaworld"):
        make_problem(name)
