"""One fit of the suite, through the public interface alone, so that an earlier release can run this file too.

As a script, it reads a request from each line of its input, and writes the answer as a line.
"""

import json
import sys
from pathlib import Path
from typing import Any

import torch
from common import cpu_seconds

import mixedac_pl
from mixedac_pl.envs import suite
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


def _serve() -> None:
    answers, sys.stdout = sys.stdout, sys.stderr
    # A target comes as code, so the release must also find the problems that were added after it.
    suite.__path__.append(str(Path(__file__).resolve().parents[1] / "mixedac_pl/envs/suite"))
    warm_up()
    print(json.dumps(mixedac_pl.__file__), file=answers, flush=True)
    for line in sys.stdin:
        request = torch.load(json.loads(line), weights_only=False)
        print(json.dumps(fit(Episodes(**request.pop("log")), **request)), file=answers, flush=True)


if __name__ == "__main__":
    _serve()
