import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch.distributions import Normal

from mixedac_pl import InputError, read_log
from mixedac_pl.cli import main
from mixedac_pl.datamodules import GymnasiumDataModule
from mixedac_pl.envs import GymnasiumProblem


class Dial(gymnasium.Env):
    """A level that stays, and a coin. The reward is the level plus the action, and there is no end."""

    observation_space = spaces.Dict(level=spaces.Discrete(3, start=5), coin=spaces.Box(0, 1, (1,), np.float64))

    def __init__(self, actions=None):
        self.action_space = actions or spaces.Discrete(2, start=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = int(self.np_random.integers(5, 8))
        return self.step(self.action_space.sample())[0], {}

    def step(self, action):
        assert action in self.action_space
        observation = {"level": self.level, "coin": self.np_random.random(1)}
        return observation, self.level + float(np.sum(action)), False, False, {}


def limited(actions=None):
    return gymnasium.wrappers.TimeLimit(Dial(actions), 4)


def test_a_policy_sees_a_discrete_part_as_its_number_and_true_values_go_on_past_the_time_limit():
    def target(state):
        assert set(state[:, column].tolist()) <= {5, 6, 7}
        return np.where(state[:, column] > 5, "0", "-1")

    column = list(Dial.observation_space).index("level")
    data = GymnasiumDataModule(limited, target=target, episodes=40, rollouts=2)
    data.gamma = 0.5
    log, (states, values) = data.source, data.queries
    assert (log.action_labels, log.length.tolist(), log.terminal.any()) == (("-1", "0"), [4] * 40, False)
    assert log.behavior_logprob.exp().tolist() == pytest.approx([0.5] * 160)
    assert torch.equal(states, log.starts)
    level = torch.tensor(data.encoder.decode(states)[f"state_{column}"].astype(float).tolist()).double()
    torch.testing.assert_close(values, 2 * (level - (level == 5).double()), rtol=1e-4, atol=0)


def test_continuous_actions_are_logged_as_drawn_and_clipped_for_the_step():
    def env():
        return limited(spaces.Box(-1, 1, (1,)))

    log = GymnasiumProblem(env=env, behavior_policy=Normal(0.0, 2.0), target_policy=0.5).record(10)
    assert log.action.abs().max() > 2
    torch.testing.assert_close(log.behavior_logprob, Normal(0.0, 2.0).log_prob(log.action[:, 0]))
    assert ((log.reward - log.action[:, 0].clamp(-1, 1) + 0.5) % 1).tolist() == pytest.approx([0.5] * 40, abs=1e-6)
    uniform = GymnasiumProblem(env=env, target_policy=0.5).record(3)
    assert uniform.behavior_logprob.exp().tolist() == pytest.approx([0.5] * 12)
    with pytest.raises(InputError, match="deterministic"):
        GymnasiumProblem(env=env, behavior_policy=0.1, target_policy=0.5).record(3)


def test_a_seed_fixes_the_log_and_one_environment_that_is_handed_out_again_is_run_alone():
    robot, before = limited(), torch.get_rng_state()
    first, again, other = (GymnasiumProblem(env=lambda: robot, target_policy=0).record(5, seed) for seed in (1, 1, 2))
    assert first.length.tolist() == [4] * 5
    assert torch.equal(first.state, again.state)
    assert torch.equal(first.action, again.action)
    assert not torch.equal(first.state, other.state)
    assert torch.equal(torch.get_rng_state(), before)


def test_frozen_lakes_rollouts_give_the_value_of_its_own_table_of_moves():
    moves, reward, table = np.zeros((16, 16)), np.zeros(16), gymnasium.make("FrozenLake-v1").unwrapped.P
    for cell in range(16):
        for chance, following, paid, ended in table[cell][1]:
            moves[cell, following] += chance * (not ended)
            reward[cell] += chance * paid
    problem = GymnasiumProblem(env="FrozenLake-v1", target_policy=1, gamma=0.95, reference_states=1, rollouts=3000)
    _, value, stderr = problem.reference()
    assert abs(float(value) - np.linalg.solve(np.eye(16) - 0.95 * moves, reward)[0]) < 3 * float(stderr) < 0.01


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["CartPole-v1"], "--target"),
        (["NoSuchThing-v0", "--target=0"], "NoSuchThing"),
        (["CartPole-v1", "--target=7"], "the action 7"),
        (["CartPole-v1", "--target=0", "--behavior=0=0.5,3=0.5"], "the action 3"),
    ],
)
def test_record_names_what_is_wrong(arguments, words, tmp_path, capsys):
    assert main(["record", *arguments, "--episodes=2", f"--out={tmp_path / 'out'}"]) == 2
    assert words in capsys.readouterr().err


def test_record_writes_a_log_and_true_values_for_any_id(tmp_path):
    flags = ["--target=0=0.3,1=0.7", "--episodes=5", "--set=reference_states=2", "--set=rollouts=2"]
    assert main(["record", "CartPole-v1", *flags, f"--out={tmp_path / 'out'}"]) == 0
    log = read_log(tmp_path / "out/log.csv").episodes
    assert log.terminal.all()
    torch.testing.assert_close(log.target_logprob.exp(), 0.3 + 0.4 * log.action.double())
    assert len((tmp_path / "out/states.csv").read_text().splitlines()) == 3
