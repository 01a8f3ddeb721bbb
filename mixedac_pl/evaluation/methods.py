"""Estimators by name, and how to run one without side effects."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import torch

from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Estimate, Estimator, Task, on_cpu
from mixedac_pl.ranks import Ranks

# The argument that asks each question, where it has another name than in ``answers``.
_ARGUMENTS = {"groups": "by", "over": "over='decisions'"}


def named_methods() -> dict[str, type[Estimator]]:
    """Every estimator that ``method=`` knows by name."""
    # These bring in Lightning, which a refusal of bad input should not have to wait for.
    from mixedac_pl.baselines import BASELINES
    from mixedac_pl.evaluation.auto import AutoEstimator
    from mixedac_pl.evaluation.paper import PaperEstimator

    return {"auto": AutoEstimator, "paper": PaperEstimator, **BASELINES}


def estimator_of(method: str | Estimator) -> Estimator:
    """Build the estimator of that name, or check that an object is one."""
    if not isinstance(method, str):
        if isinstance(method, type) or not callable(getattr(method, "estimate", None)):
            raise InputError(f"method is {method!r}. Give a name, or an object with an estimate(task) method.")
        return method
    known = named_methods()
    name = method.lower().replace("-", "_")
    if name not in known:
        hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(name, known, 1))
        raise InputError(f"There is no method {method!r}.{hint} The methods are {', '.join(known)}.")
    return known[name]()


def name_of(method: str | Estimator) -> str:
    """What to call a method in a report."""
    return method if isinstance(method, str) else type(method).__name__


def streams(estimator: Estimator) -> bool:
    """Whether an estimator can take its episodes a few at a time, and so also from several processes."""
    return bool(getattr(estimator, "streams", False))


def require_answers(estimator: Estimator, name: str, asked: Iterable[str]) -> None:
    """Refuse the questions that an estimator does not list in its attribute ``answers``. It would ignore them."""
    if lacking := [_ARGUMENTS.get(one, one) for one in asked if one not in getattr(estimator, "answers", ())]:
        remedy = "Leave that out" + ("." if name == "auto" else ", or use the method auto.")
        raise InputError(f"The method {name} does not answer {' or '.join(lacking)}. {remedy}")


def join_ranks(method: str | Estimator, trainer: Mapping[str, Any]) -> Ranks:
    """Start the processes that ``trainer`` asks for, or find this one's place among them."""
    if not trainer:
        return Ranks()
    from mixedac_pl.modules.training.runner import quiet_lightning

    is_alone = trainer.get("devices", 1) == 1 and trainer.get("num_nodes", 1) == 1
    if not is_alone and not streams(estimator_of(method)):
        raise InputError(f"The method {name_of(method)} runs in one process. Use one device, or the method auto.")
    try:
        with quiet_lightning():
            return Ranks.launch(**trainer)
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"Cannot run with {dict(trainer)}: {error}") from error


def run(estimator: Estimator, task: Task) -> Estimate:
    """Answer a task, with the answer's tensors on the CPU."""
    with contained(task.seed):
        estimate = estimator.estimate(task)
    if not math.isfinite(estimate.value):
        raise InputError(f"{type(estimator).__name__} gave the value {estimate.value} on this log. Try another method.")
    unmet = {
        "groups": len(estimate.groups) != task.groups,
        "distribution": task.distribution and estimate.distribution is None,
        "sensitivity": task.confounding is not None and estimate.sensitivity is None,
        "prediction for each decision": task.over == "decisions"
        and estimate.prediction is not None
        and len(estimate.prediction.values) != task.episodes.steps,
    }
    if lacking := [part for part in unmet if unmet[part]]:
        raise InputError(f"{type(estimator).__name__} gave no {lacking[0]} on this log. Try another method.")
    parts = {name: getattr(estimate, name) for name in ("prediction", "diagnostics", "distribution")}
    estimate = replace(estimate, **{name: part and on_cpu(part) for name, part in parts.items()})
    prediction = estimate.prediction and estimate.prediction.within(estimate.limits)
    return replace(estimate, prediction=prediction, groups=_judged_groups(estimate))


def _judged_groups(whole: Estimate) -> tuple[Estimate, ...]:
    """A doubt about the whole falls on every group, unless the method has traced it to some of them."""
    is_traced = not all(part.answerable for part in whole.groups) and all(check.holds for check in whole.checks)
    speaks = whole.answerable or is_traced
    return tuple(replace(part, answerable=part.answerable and speaks, limits=whole.limits) for part in whole.groups)


@contextmanager
def contained(seed: int) -> Iterator[None]:
    """Keep a fit and its caller apart: random streams, gradient mode, autocast, and Lightning's chatter."""
    from lightning.pytorch.utilities.seed import isolate_rng

    from mixedac_pl.modules.training.runner import quiet_lightning

    with (
        # Asking CUDA for its random state would start it on every device.
        isolate_rng(include_cuda=torch.cuda.is_initialized()),
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast("cpu", enabled=False),
        quiet_lightning(),
    ):
        torch.default_generator.manual_seed(seed)
        yield
