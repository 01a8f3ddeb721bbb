"""The refusal of a target that has no probability ratio, by a method that needs one."""

from mixedac_pl.errors import InputError
from mixedac_pl.logs.episodes import Episodes

DETERMINISTIC = (
    "The actions are continuous, and the target is deterministic or changes the logged action, so there is no "
    "probability ratio. Use auto or fqe, which need none. Or give a deterministic policy normal noise: "
    "GaussianSmoothing(policy, std) or from_sb3(model, std=...) in Python, ',smooth=STD' after the target on the "
    "command line. The result is then the value of the noisy policy, not of the deterministic one."
)


def require_ratios(episodes: Episodes, method: str) -> None:
    """Refuse episodes without ``target_logprob``, and say why they have none."""
    if episodes.target_logprob is not None:
        return
    needs = f"{method} needs the target's probability of each logged action."
    if episodes.target_draws is not None:
        raise InputError(f"{needs} {DETERMINISTIC}")
    if episodes.target_probs is not None:
        raise InputError(
            f"{needs} For a change to the logger's action, that follows only from the logger's probability of every "
            "action. Add one behavior_prob_<action> column for each, or use auto or fqe."
        )
    raise InputError(f"{needs} Add a target_prob column, or name a target policy.")
