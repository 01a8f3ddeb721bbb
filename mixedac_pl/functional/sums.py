"""Sums over tuples. They add across batches, folds and ranks, so streaming and DDP are the same code."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, TypeVar

import torch
from torch import Tensor

S = TypeVar("S")


def map_sums(function: Callable[..., Any], first: S, *others: S) -> S:
    """Apply a function tensor by tensor, through named tuples, lists and dicts that have one form.

    >>> map_sums(torch.add, {"count": [torch.tensor(1)]}, {"count": [torch.tensor(2)]})
    {'count': [tensor(3)]}
    """
    rest: Any = others
    if isinstance(first, Tensor):
        return function(first, *rest)
    if isinstance(first, dict):
        return {key: map_sums(function, part, *(other[key] for other in rest)) for key, part in first.items()}  # type: ignore[return-value]
    parts = [map_sums(function, *each) for each in zip(first, *rest, strict=True)]  # type: ignore[call-overload]
    return type(first)(*parts) if hasattr(first, "_fields") else parts  # type: ignore[return-value]


def add_sums(total: S | None, sums: S) -> S:
    """Add one batch's sums to a running total, which begins as None."""
    return sums if total is None else map_sums(torch.add, total, sums)


def sum_of(parts: Iterable[S]) -> S:
    """Add up at least one."""
    return reduce(add_sums, parts)


def scaled(sums: S, factor: float) -> S:
    """Multiply every tensor."""
    return map_sums(lambda part: factor * part, sums)


def stack_sums(parts: list[S]) -> S:
    """Give every tensor a first axis that runs over ``parts``."""
    return map_sums(lambda *tensors: torch.stack(tensors), *parts)
