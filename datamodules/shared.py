"""What the views of one data module load once, and load again when it would be stale."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Shared(Generic[T]):
    """A cached property that shallow copies share through their ``_loaded``. Assigning to it overrides it.

    Args:
        load: Computes the value.
        conditions: Gives what the value depends on. The value is kept for as long as they stay equal.
    """

    def __init__(self, load: Callable[[Any], T], conditions: Callable[[Any], Any]) -> None:
        self.load, self.conditions, self.__doc__ = load, conditions, load.__doc__

    def __get__(self, data: Any, owner: type | None = None) -> T:
        if data is None:
            return self  # type: ignore[return-value]
        name, conditions = self.load.__qualname__, self.conditions(data)
        if name not in data._loaded or data._loaded[name][0] != conditions:
            data._loaded[name] = (conditions, self.load(data))
        return data._loaded[name][1]


def of_log(load: Callable[[Any], T]) -> Shared[T]:
    """Share what depends on the log alone. A file is read by rank, and with other needs at gamma 0 and 1."""
    return Shared(load, _reading)


def of_question(load: Callable[[Any], T]) -> Shared[T]:
    """Share what also depends on the model's question, as true values do."""
    return Shared(load, lambda data: (_reading(data), data.gamma, data.discounted))


def _reading(data: Any) -> tuple[Any, ...]:
    return data.seed, data.ranks.rank, data.ranks.size, data.discounted and data.gamma in (0, 1) and (data.gamma,)
