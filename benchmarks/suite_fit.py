"""One fit of the suite, through the public interface alone."""

from typing import Any

import torch
from common import cpu_seconds

import mixedac_pl
from mixedac_pl.errors import InputError
from mixedac_pl.logs import Episodes


def fit(log: Episodes, *, logger: bool, state: torch.Tensor | None, **asked: Any) -> dict[str, Any]:
    """What ``evaluate(log, **asked)`` says of J, of the logger if that is wanted, and of one ``[1, d]`` state."""
    try:
        seconds, result = cpu_seconds(lambda: mixedac_pl.evaluate(log, **asked))
        found = {"value": result.value, "interval": result.interval, "seconds": seconds}
        found["warnings"] = [caution.code for caution in result.warnings]
        found["correction"] = result.diagnostics.chosen.get("correction")
        if logger:
            seconds, difference = cpu_seconds(lambda: result.difference)
            found |= {"logger": result.logger.value, "logger_seconds": seconds, "verdict": str(result.verdict)}
            found |= {"difference": difference.value, "difference_interval": difference.interval}
        if state is not None:
            result = mixedac_pl.evaluate(log, query=state.numpy(), **asked)
            found |= {"state": result.value, "state_interval": result.interval}
    except InputError as error:
        return {"refused": str(error)}
    return found


def warm_up() -> None:
    """Pay for the imports of a first fit, which belong to no log."""
    episode = {"state": [3, 2, 1], "action": ["go"] * 3, "reward": [0, 0, 1], "terminal": [0, 0, 1]}
    mixedac_pl.evaluate([episode] * 20, target="go")
    torch.optim.AdamW([torch.zeros(1)]).step()
