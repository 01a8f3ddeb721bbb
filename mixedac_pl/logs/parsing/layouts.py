"""What the libraries of offline RL call the parts of a log."""

from collections.abc import Mapping
from typing import NamedTuple

from mixedac_pl.logs.parsing.finder import Finder


class Layout(NamedTuple):
    """One library's names.

    Attributes:
        name: For the summary, or empty for names that many share.
        marks: It is recognized by having all of these columns or vectors.
        roles: Its names for each role, of which the first that is there counts.
        unused: Columns that only look as if they had a role.
    """

    name: str
    marks: tuple[str, ...]
    roles: Mapping[str, tuple[str, ...]]
    unused: tuple[str, ...] = ()


# The names of D4RL, Minari and Gymnasium, on which the others build.
_COMMON = {
    "state": ("observations", "observation", "obs", "states"),
    "next_state": ("next_observations", "next_observation", "next_obs", "next_states"),
    "action": ("actions",),
    "reward": ("rewards",),
    "terminal": ("terminals", "terminations", "terminateds"),
    "timeout": ("timeouts", "truncations", "truncateds"),
    "behavior_logprob": ("infos_action_log_probs",),
}
_TORCHRL = {
    "reward": ("next_reward", "next_reward_0"),
    "terminal": ("next_terminated", "next_terminated_0", "next_done", "next_done_0"),
    "timeout": ("next_truncated", "next_truncated_0"),
    "episode": ("collector_traj_ids",),
    "offset": ("step_count",),
    "behavior_logprob": ("action_log_prob", "sample_log_prob"),
}
_RLLIB = {
    "next_state": ("new_obs",),
    "terminal": ("terminateds", "dones"),
    "episode": ("eps_id",),
    "step": ("t",),
    "behavior_prob": ("action_prob",),
    "behavior_logprob": ("action_logp",),
}
_LEROBOT = {
    "episode": ("episode_index",),
    "step": ("frame_index",),
    "reward": ("next_reward", "next_reward_0"),
    "terminal": ("next_done", "next_done_0"),
    "timeout": ("next_truncated", "next_truncated_0"),
}
_RLDS = {"terminal": ("is_terminal",), "timeout": ("is_last",)}
_OWN = Layout("", (), {})
_LAYOUTS = (
    Layout("LeRobot", ("episode_index", "frame_index"), _COMMON | _LEROBOT, ("timestamp", "index", "task_index")),
    # The flags at TorchRL's root are those of the state before the step.
    Layout("TorchRL", ("next_reward", "next_done"), _COMMON | _TORCHRL, ("done", "terminated", "truncated")),
    *(Layout("RLlib", ("obs", mark), _COMMON | _RLLIB) for mark in ("new_obs", "eps_id")),
    Layout("d3rlpy", ("observations", "episode_terminals"), _COMMON | {"timeout": ("episode_terminals",)}),
    Layout("Stable-Baselines3", ("observations", "dones", "timeouts"), _COMMON | {"terminal": ("dones",)}),
    Layout("RLDS", ("is_first", "is_last"), _COMMON | _RLDS),
    *(Layout("", (state,), _COMMON) for state in _COMMON["state"]),
)


def recognize(finder: Finder) -> Layout:
    """The layout of a table. Beside a ``state``, the common names alone mean nothing."""

    def has(name: str) -> bool:
        return bool(finder.one([name]) or finder.parts([name]))

    found = next((layout for layout in _LAYOUTS if all(map(has, layout.marks))), _OWN)
    return _OWN if has("state") and not found.name else found
