"""Doubly robust estimation (Jiang and Li, 2016)."""

from dataclasses import dataclass, field
from typing import ClassVar

import torch

from mixedac_pl.baselines.fqe import FQE
from mixedac_pl.baselines.importance import importance_sample
from mixedac_pl.baselines.needs import ratios_of
from mixedac_pl.baselines.networks import as_taken, seeded_training
from mixedac_pl.baselines.transitions import queried_choices, transitions_of
from mixedac_pl.baselines.yardsticks import require_starts
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Estimate, Task
from mixedac_pl.functional.residuals import td_error
from mixedac_pl.policies.scoring.ratios import require_ratios


@dataclass(frozen=True)
class DoublyRobust:
    """FQE's value of each start, corrected by importance sampling of its errors along the episode.

    Q is fitted twice, each time on half of the episodes, and used on the other half.

    Args:
        model: How to fit Q.
        normalize: Divide the weights of each step by their mean over episodes.
    """

    model: FQE = field(default_factory=lambda: FQE(hidden=64, steps=10, action_samples=16))
    normalize: bool = False
    starts_only: ClassVar[bool] = True

    def estimate(self, task: Task) -> Estimate:
        """Value the logged starts."""
        require_starts(task, "dr")
        require_ratios(task.episodes, "dr")
        episodes, samples = task.episodes, self.model.action_samples
        is_start = episodes.first_step == 0
        errors, baseline = torch.zeros_like(episodes.reward), episodes.reward.new_zeros(len(episodes))
        with seeded_training(task.seed):
            steps, starts = transitions_of(task, samples, "dr"), queried_choices(task, samples, "dr")
            ratios = ratios_of(task, "dr")
            groups, group = episodes.group.unique(return_inverse=True)
            half = (torch.randperm(len(groups), device="cpu") % 2 == 0)[group]
            for held in (half, ~half):
                rows = held[episodes.episode]
                if not (~rows & steps.known).any():
                    raise InputError("dr fits Q on one half of the episodes for the other, and needs steps in both.")
                (q,) = self.model.fit(task, steps.take(~rows & steps.known), [self.model.iterations_for(task)])
                # Where the next action is unknown the error stays 0: Q itself stands for the rest of the episode.
                scored = steps.take(rows & steps.known)
                errors[rows & steps.known] = td_error(
                    scored.reward, q.values(as_taken(scored)), q.values(scored.following), gamma=task.gamma
                )
                baseline[held & is_start] = q.values(starts.take(held[is_start]))
        return importance_sample(task, ratios, errors, normalize=self.normalize, baseline=baseline)
