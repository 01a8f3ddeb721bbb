"""Env II against the value that its log can show: ``python benchmarks/env2_floor.py``.

The reference starts from a hidden state that the observations do not imply. The value of an observed state is found
here without a model, by regressing many importance-weighted returns on the states near the queries.
"""

from dataclasses import replace

import torch

from mixedac_pl import Task
from mixedac_pl.envs import make_problem
from mixedac_pl.functional.traces import carry_back
from mixedac_pl.studies import load_plan

EPISODES, NEAR, SEEDS = 3000, 0.6, range(1000, 1010)


def quadratic(state: torch.Tensor) -> torch.Tensor:
    """All monomials up to degree 2."""
    state = torch.nn.functional.pad(state, (0, 1), value=1.0)
    first, second = torch.triu_indices(state.shape[1], state.shape[1])
    return state[:, first] * state[:, second]


def observed_values(query: torch.Tensor, horizon: int) -> torch.Tensor:
    """The target's mean return from logged states like these. Episodes run on, so that no return is cut short."""
    problem = make_problem("env2", horizon=2 * horizon)
    log = problem.record(EPISODES, seed=0)
    ratio = (log.target_logprob - log.behavior_logprob).exp()
    returns = carry_back(ratio * log.reward, problem.gamma * ratio * ~log.is_last)
    rows = (log.position < horizon) & (log.state.norm(dim=1) < NEAR)
    return quadratic(query) @ torch.linalg.pinv(quadratic(log.state[rows])) @ returns[rows]


def main() -> None:
    """Print each method's pointwise MSE against both, over ten whole logs."""
    problem = make_problem("env2")
    query, reference, _ = problem.reference()
    truths = torch.stack([reference, observed_values(query, problem.horizon)])
    print(f"The observed states' own value has an MSE of {truths.diff(dim=0).square().mean():.3g}.\n")
    print("| method | against the reference | against the observed states' value |\n|---|---|---|")
    units = load_plan("pointwise", ["repetitions=1"], problems=["env2"], methods=["auto", "fqe_whole_log"]).units
    for unit in units:
        errors = []
        for seed in SEEDS:
            log = replace(problem.record(seed=seed), behavior_logprob=None, behavior_probs=None)
            estimate = unit.method.build().estimate(Task(log, problem.gamma, query, target=problem.target, seed=seed))
            errors.append((estimate.prediction.values - truths).square().mean(1))
        print(f"| {unit.method.name} | {' | '.join(f'{error:.2g}' for error in torch.stack(errors).mean(0))} |")


if __name__ == "__main__":
    main()
