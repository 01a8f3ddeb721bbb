import gymnasium
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from torch.testing import assert_close

from mixedac_pl.errors import InputError
from mixedac_pl.logs import LogOptions, read_log
from mixedac_pl.policies import TargetScorer, attach_target, from_sb3, parse_target

BOX = spaces.Box(np.float32([-0.3, 0]), np.float32([0.7, 2]))


class Shell(gymnasium.Env):
    def __init__(self, action_space, observation_space=None):
        self.action_space = action_space
        self.observation_space = observation_space or spaces.Box(-9, 9, (3,))


def build(name, env, policy="MlpPolicy", extra=None, **options):
    options |= {} if name in ("PPO", "A2C") else {"buffer_size": 1}
    model = getattr(sb3, name)(policy, env, policy_kwargs={"net_arch": [8], **(extra or {})}, seed=0, **options)
    for weight in model.policy.parameters():
        weight.data += 0.3 * torch.randn_like(weight)
    return model


@pytest.mark.parametrize("name", ["PPO", "A2C"])
def test_discrete_probabilities_are_the_models_own(make_log, name):
    model, log = build(name, Shell(spaces.Discrete(3))), make_log(("0", "1", "2"))
    expected = model.policy.evaluate_actions(log.state.float(), log.action)[1]
    assert_close(attach_target(log, model)[0].target_logprob.float(), expected)
    greedy = attach_target(log, from_sb3(model, epsilon=0))[0].target_probs
    assert greedy.argmax(-1).tolist() == model.predict(log.state.numpy(), deterministic=True)[0].tolist()


def test_dqn_explores_at_its_own_rate(make_log):
    model, log = build("DQN", Shell(spaces.Discrete(3))), make_log(("0", "1", "2"))
    model.exploration_rate = 0.3
    best = model.predict(log.state.numpy(), deterministic=True)[0]
    assert attach_target(log, model)[0].target_probs.numpy() == pytest.approx(0.1 + 0.7 * np.eye(3)[best])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("PPO", {}),
        ("SAC", {}),
        ("SAC", {"use_sde": True, "extra": {"log_std_init": -1}}),
        ("A2C", {"use_sde": True, "extra": {"squash_output": True, "log_std_init": -1}}),
    ],
)
def test_densities_describe_what_predict_does(make_log, name, options):
    """Weighting draws from a known logger must give the moments of ``predict``, whether it clips or squashes."""
    model, size = build(name, Shell(BOX), **options), 40_000
    state = torch.tensor([[0.2, -0.1, 0.3]]).double().expand(size, -1)
    if options:
        getattr(model.policy, "actor", model.policy).reset_noise(size)
    played = model.predict(state.numpy())[0]
    # A fifth of this logger's mass sits on each bound.
    unit = (torch.rand(size, 2).double() * 5 / 3 - 1 / 3).clamp(0, 1) if name == "PPO" else torch.rand(size, 2).double()
    low, high = torch.tensor(BOX.low).double(), torch.tensor(BOX.high).double()
    action = low + unit * (high - low)
    density = torch.where(unit % 1 == 0, 0.2, (0.6 if name == "PPO" else 1) / (high - low)).prod(-1)
    log = make_log(None, episodes=size // 4, state=state, action=action)
    ratio = (attach_target(log, model)[0].target_logprob.exp() / density)[:, None]
    assert float(ratio.mean()) == pytest.approx(1, abs=0.04)
    for power in (1, 2):
        assert ((ratio * action**power).sum(0) / ratio.sum()).numpy() == pytest.approx(
            (played**power).mean(0), abs=0.04
        )


def test_unclipped_actions_keep_the_normal_density(make_log):
    model, log = build("PPO", Shell(BOX)), make_log(None)
    expected = model.policy.evaluate_actions(log.state.float(), log.action.float())[1]
    assert_close(attach_target(log, model)[0].target_logprob.float(), expected)


@pytest.mark.parametrize("name", ["DDPG", "TD3"])
def test_deterministic_models_are_themselves_or_smoothed(make_log, name):
    model, log = build(name, Shell(BOX)), make_log(None)
    action = model.predict(log.state.float().numpy(), deterministic=True)[0]
    assert attach_target(log, model)[0].target_draws[:, 0].numpy() == pytest.approx(action, abs=1e-6)
    draws = TargetScorer(log, from_sb3(model, std=1e-4)).policy(log.state).sample()
    assert draws.numpy() == pytest.approx(model.predict(log.state.numpy())[0], abs=1e-3)


def test_observations_are_normalized_as_in_training(make_log):
    env = VecNormalize(DummyVecEnv([lambda: Shell(spaces.Discrete(2))]))
    env.obs_rms.mean[:], env.obs_rms.var[:] = 1, 4
    model, log = build("PPO", env), make_log()
    expected = model.policy.evaluate_actions((log.state.float() - 1) / 2, log.action)[1]
    assert_close(attach_target(log, model)[0].target_logprob.float(), expected)


def test_dict_observations_are_cut_from_the_state(make_log):
    space = spaces.Dict({"a": spaces.Box(-9, 9, (1,)), "b": spaces.Box(-9, 9, (2,))})
    model, log = build("PPO", Shell(spaces.Discrete(2), space), "MultiInputPolicy"), make_log()
    expected = model.policy.evaluate_actions({"a": log.state[:, :1], "b": log.state[:, 1:]}, log.action)[1]
    assert_close(attach_target(log, model)[0].target_logprob.float(), expected)
    with pytest.raises(InputError, match="observes 3 numbers"):
        attach_target(make_log(width=4), model)


def test_a_saved_model_is_named_by_its_algorithm(make_log, tmp_path):
    model, log = build("DQN", Shell(spaces.Discrete(2))), make_log()
    model.save(tmp_path / "model.zip")
    loaded = attach_target(log, parse_target(f"dqn:{tmp_path}/model.zip,epsilon=0.2"))[0]
    assert torch.equal(loaded.target_probs, attach_target(log, from_sb3(model, epsilon=0.2))[0].target_probs)
    with pytest.raises(InputError, match="does not load as a SAC"):
        parse_target(f"sac:{tmp_path}/model.zip")


@pytest.mark.parametrize("categorical", [(), ("observations_cell",)])
def test_dict_observations_are_found_by_name_and_discrete_ones_by_number(categorical):
    rng, box = np.random.default_rng(0), spaces.Box(-9, 9, (2,))
    space = spaces.Dict([("speed", box), ("cell", spaces.Discrete(12)), ("goal", box)])
    seen = {"goal": rng.normal(size=(60, 2)), "cell": rng.choice([0, 2, 11], 60), "speed": rng.normal(size=(60, 2))}
    model = build("PPO", Shell(spaces.Discrete(2), space), "MultiInputPolicy")
    chance = model.policy.get_distribution(model.policy.obs_to_tensor(seen)[0]).distribution.probs[:, 1].detach()
    arrays = {"observations": seen, "actions": np.arange(60) % 2, "rewards": chance, "terminals": np.ones(60)}
    episodes, _ = attach_target(read_log(arrays, LogOptions(categorical=categorical)), model)
    assert_close(episodes.target_probs[:, 1], episodes.reward, atol=1e-6, rtol=0)
    seen["aim"] = seen.pop("goal")
    with pytest.raises(InputError, match="2 numbers as 'goal', and the log has 0"):
        attach_target(read_log(arrays), model)


def test_a_loaded_model_is_refused_without_the_normalizer_that_it_was_trained_in(tmp_path):
    env = VecNormalize(DummyVecEnv([lambda: gymnasium.make("CartPole-v1")]))
    model = sb3.PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, seed=0, device="cpu").learn(8)
    model.save(tmp_path / "model.zip")
    env.save(tmp_path / "env.pkl")
    spec, state = f"ppo:{tmp_path / 'model.zip'}", torch.full((7, 4), 0.05).double()
    with pytest.raises(InputError, match="trained in VecNormalize"):
        parse_target(spec)
    live = from_sb3(model)(state).probs
    assert torch.equal(parse_target(f"{spec},normalizer={tmp_path / 'env.pkl'}")(state).probs, live)
    assert not torch.equal(parse_target(f"{spec},normalizer=false")(state).probs, live)
