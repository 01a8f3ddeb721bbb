"""What was found about a policy that was learned from the log."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mixedac_pl.findings.policy import Findings
from mixedac_pl.findings.quantities import Quantity
from mixedac_pl.text import printable


@dataclass(frozen=True)
class Leaf:
    """One line of a rule.

    Attributes:
        conditions: All that must hold, in words.
        action: What to do then.
        share: Its share of the held-out decisions, whatever their sampling weights.
        gain: What the rule gains in an episode that begins in this leaf. NaN where too few held-out ones reach it.
    """

    conditions: tuple[str, ...]
    action: str
    share: float
    gain: Quantity

    @property
    def sentence(self) -> str:
        """The line without its numbers."""
        return (
            f'if {" and ".join(self.conditions)} then "{self.action}"' if self.conditions else f'always "{self.action}"'
        )

    @property
    def reach(self) -> tuple[float, float]:
        """The gain's interval, or NaN where the held-out episodes are too few to judge by."""
        return (self.gain if self.gain.answerable else Quantity()).interval

    def __str__(self) -> str:
        gain = "gain unknown" if math.isnan(self.gain) else f"gain {self.gain.value:+.3g}"
        reach = "no interval" if math.isnan(self.reach[0]) else "from {:+.3g} to {:+.3g}".format(*self.reach)
        return printable(f"{self.sentence}  [{self.share:.0%} of decisions; {gain}, {reach}]")


@dataclass(frozen=True)
class Rule:
    """If-then lines of which just one fits any state.

    Attributes:
        leaves: The lines. Their intervals all hold together.
        loss: The value of the unrestricted policy less that of the rule, on the held-out episodes.
    """

    leaves: tuple[Leaf, ...]
    loss: Quantity

    def to_frame(self) -> pd.DataFrame:
        """A row for each leaf: ``condition``, ``action``, ``share``, ``gain``, ``low`` and ``high``."""
        rows = [
            (" and ".join(one.conditions), one.action, one.share, one.gain.value, *one.reach) for one in self.leaves
        ]
        return pd.DataFrame(rows, columns=["condition", "action", "share", "gain", "low", "high"])

    def __str__(self) -> str:
        return "\n".join(map(str, self.leaves))


@dataclass(frozen=True)
class Learning:
    """How a policy came about.

    Attributes:
        episodes: How many it was learned and chosen on.
        learner: The name of the way of learning that was chosen.
        trials: Each way's value in the trial that chose, which used only those episodes. Empty if there was none.
        folds: If every episode was both learned from and valued, in how many folds. Otherwise 0.
    """

    episodes: int
    learner: str
    trials: dict[str, float]
    folds: int = 0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Proposed(Findings):
    """A learned policy, with its ``Findings`` on the held-out episodes.

    Attributes:
        policy: A target for ``evaluate`` and ``compare``. None after loading, where a user's own learner made it.
        rule: With ``depth``, the policy in words.
        learning: How it came about.
    """

    policy: Any
    rule: Rule | None
    learning: Learning
