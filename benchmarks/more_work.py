"""What costs more than one fit: another policy or outcome, and ``fqe`` over a long horizon."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd
from common import Line, cpu_seconds
from linear_log import GAMMA, write
from suite_fit import warm_up

from mixedac_pl import compare, evaluate
from mixedac_pl.envs import make_problem


def one_more() -> Iterator[Line]:
    """What a second policy or outcome adds to a call, on 20,000 rows."""
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        log = pd.read_parquet(write(Path(folder, "log.parquet"), 10**5))[:20_000].drop(columns="target_prob")
    log["cost"], first, second = log.state_1**2 + log.action, {0: 0.2, 1: 0.8}, {0: 0.7, 1: 0.3}
    alone, result = cpu_seconds(partial(evaluate, log, GAMMA, target=first))
    logger, _ = cpu_seconds(lambda: result.difference)
    policies, _ = cpu_seconds(partial(compare, log, {"first": first, "second": second}, GAMMA))
    outcomes, _ = cpu_seconds(partial(evaluate, log, GAMMA, target=first, reward=["reward", "cost"]))
    for work, added in (("policy", policies - alone - logger), ("outcome", outcomes - alone)):
        yield Line(
            f"one more {work}", f"{added:.1f} s", f"the first, {alone:.1f} s", f"{added / alone:.2f} times its time"
        )


def fqe() -> Iterator[Line]:
    """The suite's controller with a noisy target, which makes ``fqe`` average over draws."""
    warm_up()
    problem = make_problem("noisy_controller", episodes=500, gamma=0.99)
    fit = partial(evaluate, problem.record(seed=0), problem.gamma, target=problem.target)
    ours, other = (cpu_seconds(partial(fit, method=method))[0] for method in ("fqe", "network"))
    work = "`fqe` on 20,000 steps of continuous actions at gamma 0.99"
    yield Line(work, f"{ours:.0f} s", f"the plain network, {other:.1f} s", f"{ours / other:.1f} times its time")
