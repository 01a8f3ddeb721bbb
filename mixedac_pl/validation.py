"""Options checked against their type annotations."""

import reprlib
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, get_type_hints

from mixedac_pl.errors import InputError


def validate(options: Any, names: Iterable[str]) -> None:
    """Check some fields of a frozen dataclass, and store them as plain Python values.

    Args:
        options: The dataclass, from its ``__post_init__``.
        names: The fields to check.

    Raises:
        InputError: With the name of the first field that does not fit its annotation.
    """
    from pydantic import ValidationError

    kind: type = type(options)
    for name in names:
        given = getattr(options, name)
        try:
            value = _adapter(kind, name).validate_python(plain_value(given), strict=True)
        except ValidationError as error:
            expected = dict.fromkeys(one["msg"].removeprefix("Input should be ") for one in error.errors())
            shown = " ".join(reprlib.repr(given).split())
            raise InputError(f"{name} is {shown}. It should be {', or '.join(expected)}.") from None
        object.__setattr__(options, name, value)


def plain_value(value: Any) -> Any:
    """A value with NumPy's and torch's numbers as Python's, any sequence as a tuple, and a mapping's keys as text.

    >>> plain_value({1: range(2)})
    {'1': (0, 1)}
    """
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): plain_value(item) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return tuple(map(plain_value, value))
    return value


@cache
def _adapter(kind: type, name: str) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(get_type_hints(kind, include_extras=True)[name])
