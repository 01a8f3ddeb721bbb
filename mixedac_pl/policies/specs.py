"""Target policies written as text, for the command line and for configs."""

import importlib
import importlib.util
import re
import sys
from functools import reduce
from hashlib import sha256
from pathlib import Path
from types import ModuleType
from typing import Any

from mixedac_pl.errors import InputError
from mixedac_pl.policies.adapters import Constant, EpsilonGreedy, FunctionPolicy, GaussianSmoothing, TargetColumns
from mixedac_pl.policies.aligned import as_function_policy
from mixedac_pl.policies.labels import suggestion
from mixedac_pl.policies.sb3 import ALGORITHMS, from_sb3, is_sb3, load_sb3

__all__ = ["parse_target"]

_OPTIONS = ("actions", "columns", "epsilon", "smooth", "bounds")
_NUMBER = r"\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?%?\s*"
_PROBABILITIES = re.compile(rf"[^=,]+={_NUMBER}(?:,[^=,]+={_NUMBER})+")


def parse_target(spec: str) -> FunctionPolicy | TargetColumns:
    """Build the policy that a spec names. Naming a module, a Python file or a saved model runs its code.

    ======================================  =====================================================================
    ``LABEL``, ``always:LABEL``             always that action
    ``A=0.3,B=0.7``, ``probs:A=0.3``        constant probabilities
    ``column:NAME``                         the policy in other columns of the log
    ``package.module:name``, ``f.py:name``  a function, module or policy; ``name()`` calls a function to build it
    ``ppo:model.zip``                       a Stable-Baselines3 model; also a2c, sac, dqn, ddpg and td3
    ======================================  =====================================================================

    The last two take options: ``,epsilon=E``, ``,smooth=STD``, ``,bounds=LOW/HIGH``, ``,actions=A/B`` and
    ``,columns=X/Y``.

    >>> parse_target("wait=30%,call=0.7").choice
    {'wait': 0.3, 'call': 0.7}
    """
    kind, colon, rest = spec.partition(":")
    if colon and kind in ("always", "action"):
        return Constant(rest)
    if colon and kind == "column":
        return TargetColumns(rest)
    if colon and kind == "probs":
        return _probabilities(rest)
    if not colon:
        if spec.endswith((".py", ".zip", ".pt", ".pth", ".ckpt", ".pkl")):
            raise InputError(
                f"The target {spec!r} is only a file. Write FILE.py:NAME for a policy in a Python file, or a prefix "
                "such as ppo:FILE.zip for a Stable-Baselines3 model. For an action of that name, write always:NAME."
            )
        return _probabilities(spec) if "=" in spec else Constant(spec)
    place, *pairs = re.split(r",\s*(?=\w+=)", spec)
    options = dict(pair.split("=", 1) for pair in pairs)
    for key in options.keys() - _OPTIONS:
        raise InputError(f"The target has no option {key!r}.{suggestion(key, _OPTIONS)} It has {', '.join(_OPTIONS)}.")
    found = load_sb3(kind.lower(), place.partition(":")[2]) if kind.lower() in ALGORITHMS else _find(place)
    policy = _adapted(found, options)
    policy.name = spec + (" (with the added noise)" if "smooth" in options else "")
    return policy


def split_name(text: str) -> tuple[str, str]:
    """Part ``NAME=SPEC`` into the two. A spec with no name is its own.

    >>> split_name("nudge=probs:1=0.5"), split_name("0=0.5,1=0.5")
    (('nudge', 'probs:1=0.5'), ('0=0.5,1=0.5', '0=0.5,1=0.5'))
    """
    name, equals, spec = text.partition("=")
    return (name, spec) if equals and ":" not in name and not _PROBABILITIES.fullmatch(text) else (text, text)


def _probabilities(text: str) -> Constant:
    pairs = [part.rpartition("=") for part in text.split(",")]
    chances = {label.strip(): _number(chance, f"The probability of {label!r}") for label, _, chance in pairs}
    if "" in chances or len(chances) < len(pairs):
        raise InputError(f"Cannot read the probabilities {text!r}. Name each action once, as in wait=0.3,call=0.7.")
    return Constant(chances)


def _number(text: str, subject: str) -> float:
    text = text.strip()
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise InputError(f"{subject} in the target is {text!r}. Give a number.") from None


def _adapted(found: Any, options: dict[str, str]) -> FunctionPolicy:
    lists = {key: text.split("/") for key, text in options.items()}
    actions, columns = lists.get("actions"), lists.get("columns")
    epsilon = _number(options["epsilon"], "epsilon") if "epsilon" in options else None
    std, bounds = ([_number(part, key) for part in lists.get(key, ())] for key in ("smooth", "bounds"))
    if std and (epsilon is not None or actions):
        raise InputError("smooth is for continuous actions, epsilon and actions for discrete ones. Give one kind.")
    if bounds and (len(bounds) != 2 or epsilon is not None or is_sb3(found)):
        raise InputError("Write bounds=LOW/HIGH, for continuous actions. A Stable-Baselines3 model has its own bounds.")
    if is_sb3(found):
        return from_sb3(found, epsilon=epsilon, std=std or None, actions=actions, columns=columns)
    policy = as_function_policy(found)
    columns = columns or policy.columns  # type: ignore[assignment]
    box = (bounds[0], bounds[1]) if bounds else None
    if std:
        return GaussianSmoothing(policy, std, bounds=box, columns=columns)
    if epsilon is not None:
        return EpsilonGreedy(policy, epsilon, actions=actions or policy.actions, columns=columns)
    return FunctionPolicy(policy, actions=actions or policy.actions, columns=columns, bounds=box)


def _find(place: str) -> Any:
    where, _, name = place.rpartition(":")
    if where.endswith(".py") and not Path(where).expanduser().is_file():
        raise InputError(f"There is no file {where}, which the target names.")
    try:
        module = _run_file(Path(where).expanduser().resolve()) if where.endswith(".py") else _import(where)
    except Exception as error:
        raise InputError(
            f"Cannot import {where}, which the target names ({type(error).__name__}: {error}). "
            "For an action with a colon in its name, write always:NAME."
        ) from error
    try:
        found: Any = reduce(getattr, name.removesuffix("()").split("."), module)
    except AttributeError:
        raise InputError(f"{where} has no {name!r}.{suggestion(name, dir(module))}") from None
    try:
        return found() if name.endswith("()") else found
    except Exception as error:
        raise InputError(f"{place} failed ({type(error).__name__}: {error}).") from error


def _import(name: str) -> ModuleType:
    # `python -m` searches the working directory and a console script does not. The two must agree.
    _search(Path.cwd())
    return importlib.import_module(name)


def _run_file(path: Path) -> ModuleType:
    # A name of its own keeps a file such as random.py from replacing a real module.
    name = f"_mixedac_target_{sha256(bytes(path) + path.read_bytes()).hexdigest()[:16]}"
    if name not in sys.modules:
        _search(path.parent)
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None  # noqa: PT018
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _search(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
