"""Stable-Baselines3 models as target policies."""

import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.distributions import Distribution

from mixedac_pl.errors import InputError
from mixedac_pl.policies.adapters import EpsilonGreedy, FunctionPolicy, GaussianSmoothing, Part
from mixedac_pl.policies.distributions import ClippedNormal, SquashedNormal
from mixedac_pl.policies.saved import comes_from, unflatten

ALGORITHMS = ("a2c", "ddpg", "dqn", "ppo", "sac", "td3")


def from_sb3(
    model: Any,
    *,
    epsilon: float | None = None,
    std: float | Sequence[float] | None = None,
    normalizer: Any = None,
    actions: Sequence[object] | None = None,
    columns: Sequence[str] | None = None,
) -> FunctionPolicy:
    """The policy that ``model.predict(observation)`` draws from, with its clipping or squashing.

    Args:
        model: A PPO, A2C, SAC, DQN, QR-DQN, DDPG or TD3 model, or its ``.policy``.
        epsilon: For discrete actions, act greedily but for this chance; 0 is ``deterministic=True``. The default for
            DQN is the model's current exploration rate.
        std: For continuous actions, add normal noise of this size to the deterministic action, and clip; see
            ``GaussianSmoothing``. 0 is ``deterministic=True``, which DDPG and TD3 are by default.
        normalizer: The ``VecNormalize`` that the model was trained in, if the log holds raw observations. By default,
            the one that the model still has. False says that the log's states are normalized already.
        actions: The log's label for each of the model's discrete actions, where they differ.
        columns: The state columns that make up an observation, in order. By default, a Dict's keys find the columns
            that are named after them.
    """
    from gymnasium import spaces

    policy = getattr(model, "policy", model)
    if normalizer is None and hasattr(model, "get_vec_normalize_env"):
        normalizer = model.get_vec_normalize_env()
    # An on-policy model keeps a raw observation only in VecNormalize. An off-policy one always does, so it cannot tell.
    on_policy = hasattr(model, "rollout_buffer")
    if normalizer is None and on_policy and model._last_original_obs is not None:
        raise InputError(
            "This model was trained in VecNormalize, whose statistics its file does not hold. Give them as "
            "from_sb3(model, normalizer=...) or ',normalizer=FILE.pkl', or normalizer=False if the log's states are "
            "normalized already."
        )
    if hasattr(policy, "lstm_actor"):
        raise InputError("A recurrent policy depends on more than the state. Put its probabilities in target_prob.")
    head, space = _Head(policy, normalizer or None), policy.action_space
    if isinstance(space, spaces.Discrete):
        if std is not None:
            raise InputError("Smoothing is for continuous actions, and this model's are discrete. Use epsilon.")
        if epsilon is None and not hasattr(policy, "get_distribution"):
            epsilon = getattr(model, "exploration_rate", 0.0)
        names: dict[str, Any] = {"actions": actions, "columns": columns}
        drawn = FunctionPolicy(head.categorical, **names)
        target = drawn if epsilon is None else EpsilonGreedy(head.preferences, epsilon, **names)
    elif not isinstance(space, spaces.Box):
        raise InputError(
            f"The model's actions are {space}, and only Discrete and Box are read. "
            "Put its probability of each logged action in a target_prob column."
        )
    elif epsilon is not None:
        raise InputError("epsilon is for discrete actions, and this model's are continuous. Use smoothing.")
    elif std is not None and np.any(std):
        target = GaussianSmoothing(head.action, std, bounds=(space.low, space.high), columns=columns)
    else:
        is_deterministic = std is not None or hasattr(policy, "actor_target")
        target = FunctionPolicy(head.action if is_deterministic else head.gaussian, columns=columns)
    target.name = target.name.replace(_Head.__name__, type(model).__name__)
    parts = _subspaces(policy.observation_space).items()
    target.observes = tuple(Part(key, int(np.prod(one.shape)), not isinstance(one, spaces.Box)) for key, one in parts)
    return target


def is_sb3(target: object) -> bool:
    """Whether ``target`` comes from Stable-Baselines3, without importing it."""
    return comes_from(target, "stable_baselines3")


def load_sb3(algorithm: str, path: str) -> Any:
    """Load a saved model. This unpickles, as Stable-Baselines3 always does."""
    try:
        import stable_baselines3
    except ImportError as error:
        raise InputError(f"Loading {path} needs Stable-Baselines3: pip install stable-baselines3") from error
    if not (Path(path).is_file() or Path(f"{path}.zip").is_file()):
        raise InputError(f"There is no file {path}. Give the .zip that model.save() wrote.")
    try:
        return getattr(stable_baselines3, algorithm.upper()).load(path, device="cpu")
    except Exception as error:
        raise InputError(f"{path} does not load as a {algorithm.upper()} model ({error}). Check the prefix.") from error


def load_normalizer(path: str) -> Any:
    """Load what ``VecNormalize.save`` wrote, which unpickles. The word ``false`` stands for no normalizer."""
    try:
        return path.lower() != "false" and pickle.loads(Path(path).expanduser().read_bytes())
    except Exception as error:
        raise InputError(
            f"{path} does not load as a normalizer ({error}). Give the file of VecNormalize.save."
        ) from error


class _Head(nn.Module):
    """The outputs of a Stable-Baselines3 policy for flat states."""

    def __init__(self, policy: Any, normalizer: Any) -> None:
        super().__init__()
        self.policy: Any = policy
        self.normalizer = normalizer

    def categorical(self, state: Tensor) -> Any:
        return self.policy.get_distribution(self._observe(state)).distribution

    def preferences(self, state: Tensor) -> Any:
        if hasattr(self.policy, "get_distribution"):
            return self.categorical(state).logits
        # Whatever values a model of DQN's kind keeps, it can name its greedy action.
        greedy = self.policy._predict(self._observe(state), deterministic=True)
        return nn.functional.one_hot(greedy, int(self.policy.action_space.n)).double()

    def action(self, state: Tensor) -> Any:
        return self.policy.predict(self._observation(state), deterministic=True)[0].reshape(len(state), -1)

    def gaussian(self, state: Tensor) -> Distribution:
        policy, observation = self.policy, self._observe(state)
        if hasattr(policy, "get_distribution"):
            normal = policy.get_distribution(observation).distribution
        else:
            mean, log_std, extra = policy.actor.get_action_dist_params(observation)
            normal = policy.actor.action_dist.proba_distribution(mean, log_std, **extra).distribution
        mean, std = normal.loc.double(), normal.scale.double()
        low, high = (mean.new_tensor(bound).flatten() for bound in (policy.action_space.low, policy.action_space.high))
        return (SquashedNormal if policy.squash_output else ClippedNormal)(mean, std, low, high)

    def _observe(self, state: Tensor) -> Any:
        return self.policy.obs_to_tensor(self._observation(state))[0]

    def _observation(self, state: Tensor) -> Any:
        parts = _subspaces(self.policy.observation_space)
        if state.shape[-1] != (size := sum(int(np.prod(part.shape)) for part in parts.values())):
            raise InputError(
                f"The model observes {size} numbers, and the log's states have {state.shape[-1]}. "
                "Name the state columns that it takes, with columns=[...] or ',columns=A/B/...'."
            )
        blocks = unflatten(state.cpu().numpy(), [part.shape for part in parts.values()])
        named = {key: block.astype(parts[key].dtype) for key, block in zip(parts, blocks, strict=True)}
        observation = named.get(None, named)
        return observation if self.normalizer is None else self.normalizer.normalize_obs(observation)


def _subspaces(space: Any) -> dict[Any, Any]:
    return space.spaces if isinstance(getattr(space, "spaces", None), dict) else {None: space}
