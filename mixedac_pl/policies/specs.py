"""Target policies written as text, for the command line and for configs."""

import copy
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
from mixedac_pl.policies.calling.labels import suggestion
from mixedac_pl.policies.saved import SUFFIXES, as_function, load_saved
from mixedac_pl.policies.sb3 import ALGORITHMS, from_sb3, is_sb3, load_normalizer, load_sb3
from mixedac_pl.policies.stated import UsualCare, WhereAvailable
from mixedac_pl.policies.targets import as_function_policy

_OPTIONS = ("actions", "columns", "epsilon", "smooth", "bounds", "output", "normalizer")
_NUMBER = r"\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?%?\s*"
_PROBABILITIES = re.compile(rf"[^=,]+={_NUMBER}(?:,[^=,]+={_NUMBER})+")


def parse_target(spec: str) -> FunctionPolicy | TargetColumns | WhereAvailable:
    """Build the policy that a spec names. Naming a module, a Python file or a saved model runs its code.

    ======================================  =====================================================================
    ``LABEL``, ``always:LABEL``             always that action
    ``A=0.3,B=0.7``, ``probs:A=0.3``        constant probabilities
    ``uniform``                             every action alike, unless an action has that name
    ``A,otherwise=B``                       A wherever it is available; ``,available=COLUMN`` says where that is
    ``shift:10``, ``scale:1.1``             the logger's action plus or times a number; also ``,bounds=LOW/HIGH``
    ``replace:A=B``                         the logger's action, with B in place of A
    ``column:NAME``                         the policy in other columns of the log
    ``package.module:name``, ``f.py:name``  a function, module or policy; ``name()`` calls a function to build it
    ``policy.onnx``                         an exported network; also ``.pt2``, TorchScript's ``.pt``, d3rlpy's ``.d3``
    ``ppo:model.zip``                       a Stable-Baselines3 model; also a2c, sac, dqn, ddpg and td3
    ======================================  =====================================================================

    The last three take options: ``,epsilon=E``, ``,smooth=STD``, ``,bounds=LOW/HIGH``, ``,actions=A/B``,
    ``,columns=X/Y``, for ONNX ``,output=NAME``, and for Stable-Baselines3 ``,normalizer=FILE.pkl``.

    >>> parse_target("wait=30%,call=0.7").choice
    {'wait': 0.3, 'call': 0.7}
    """
    if not isinstance(spec, str):
        raise InputError(f"The target's spec is a {type(spec).__name__}. Give text, such as 'policy.py:name'.")
    if "otherwise=" in spec and not _PROBABILITIES.fullmatch(spec) and (found := _where_available(spec)):
        return found
    kind, colon, rest = spec.partition(":")
    if kind in ("shift", "scale") and re.match(r"\s*[-+.\d]", rest):
        return _arithmetic(kind, rest)
    if kind == "replace" and re.fullmatch(r"[^=,]+=[^=,]+(,[^=,]+=[^=,]+)*", rest):
        swaps = [[label.strip() for label in pair.split("=")] for pair in rest.split(",")]
        if len(dict(swaps)) < len(swaps):
            raise InputError(f"The target {spec} replaces one action twice. Name each once.")
        return UsualCare.replacing(dict(swaps))
    if colon and kind in ("always", "action"):
        return Constant(rest, literal=True)
    if colon and kind == "column":
        return TargetColumns(rest)
    if colon and kind == "probs":
        return _probabilities(rest)
    place, *pairs = re.split(r",\s*(?=\w+=)", spec)
    is_saved = place.endswith(SUFFIXES) and "=" not in place
    if not (colon or is_saved):
        if spec.endswith((".py", ".zip", ".pth", ".ckpt", ".pkl")):
            raise InputError(
                f"The target {spec!r} is only a file. Write FILE.py:NAME for a policy in a Python file, or a prefix "
                "such as ppo:FILE.zip for a Stable-Baselines3 model. For an action of that name, write always:NAME."
            )
        return _probabilities(spec) if "=" in spec else Constant(spec)
    options = dict(pair.split("=", 1) for pair in pairs)
    for key in options.keys() - _OPTIONS:
        raise InputError(f"The target has no option {key!r}.{suggestion(key, _OPTIONS)} It has {', '.join(_OPTIONS)}.")
    if kind.lower() in ALGORITHMS:
        found = load_sb3(kind.lower(), place.partition(":")[2])
    else:
        found = as_function(load_saved(place) if is_saved else find(place), options.get("output"))
    if isinstance(found, WhereAvailable) and not options:
        return found
    policy = _adapted(found, options)
    changed = "the logger's action, changed by " if isinstance(policy, UsualCare) else ""
    policy.name = changed + spec + (" (with the added noise)" if "smooth" in options else "")
    return policy


def may_run_code(spec: str) -> bool:
    """Whether any part of a spec could name a module, a Python file or a saved model.

    >>> may_run_code("always:1"), may_run_code("call,otherwise=policy.pt"), may_run_code("rules:careful")
    (False, True, True)
    """
    rest = re.sub(r"(^|otherwise=)(always:|action:|column:|probs:|(shift|scale):(?=[-+.\d][\d.]))", "", spec)
    return ":" in rest or any(suffix in rest for suffix in SUFFIXES)


def split_name(text: str) -> tuple[str, str]:
    """Part ``NAME=SPEC`` into the two. A spec with no name is its own.

    >>> split_name("nudge=probs:1=0.5"), split_name("0=0.5,1=0.5")
    (('nudge', 'probs:1=0.5'), ('0=0.5,1=0.5', '0=0.5,1=0.5'))
    """
    name, equals, spec = text.partition("=")
    chances = _PROBABILITIES.fullmatch(text) and "otherwise=" not in text
    is_saved = "," in name and name.partition(",")[0].endswith(SUFFIXES)
    has_option = is_saved or re.search(r",\s*(otherwise|available)$", name)
    return (name, spec) if equals and not (":" in name or chances or has_option) else (text, text)


def _where_available(spec: str) -> WhereAvailable | None:
    """Each ``available`` belongs to the nearest ``otherwise``: the one just after it, or else the one before."""
    first, *rest = re.split(r",\s*otherwise=", spec, maxsplit=1)
    if not rest:
        return None
    second, column, named = rest[0], None, r"(.*?),\s*available=([^,]*)"
    if match := re.fullmatch(named, first):
        first, column = match.groups()
    elif "otherwise=" not in second and (match := re.fullmatch(named, second)):
        second, column = match.groups()
    first, second = first.strip(), second.strip()
    if not (first and second) or column == "":
        raise InputError(f"Cannot read the target {spec!r}. Write it as in call,otherwise=wait,available=reachable.")
    return WhereAvailable(parse_target(first), parse_target(second), column and column.strip())


def _arithmetic(kind: str, text: str) -> UsualCare:
    amount, *rest = re.split(r",\s*bounds=", text, maxsplit=1)
    numbers = [_number(part, f"The {kind}") for part in amount.split("/")]
    bounds = [_number(part, "A bound") for part in rest[0].split("/")] if rest else []
    if rest and len(bounds) != 2:
        raise InputError("Write bounds=LOW/HIGH.")
    if kind == "shift" and "%" in amount:
        raise InputError(f"A shift is in the action's units, and this one is {amount}. For 10% more, write scale:1.1.")
    build = UsualCare.shifted if kind == "shift" else UsualCare.scaled
    return build(numbers, bounds=(bounds[0], bounds[1]) if bounds else None)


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
        normalizer = load_normalizer(options["normalizer"]) if "normalizer" in options else None
        return from_sb3(
            found, epsilon=epsilon, std=std or None, normalizer=normalizer, actions=actions, columns=columns
        )
    if "normalizer" in options:
        raise InputError("The option normalizer is for a Stable-Baselines3 model. Leave it out.")
    policy = as_function_policy(found)
    columns = columns or policy.columns  # type: ignore[assignment]
    box = (bounds[0], bounds[1]) if bounds else None
    if isinstance(policy, UsualCare):
        if std or epsilon is not None or actions:
            raise InputError("A function of the state and the logged action takes only the options columns and bounds.")
        policy = copy.copy(policy)
        policy.columns = None if columns is None else tuple(columns)
        policy.bounds = policy.bounds if box is None else UsualCare(bounds=box).bounds
        return policy
    if std:
        return GaussianSmoothing(policy, std, bounds=box, columns=columns)
    if epsilon is not None:
        return EpsilonGreedy(policy, epsilon, actions=actions or policy.actions, columns=columns)
    return FunctionPolicy(policy, actions=actions or policy.actions, columns=columns, bounds=box)


def find(place: str, role: str = "target") -> Any:
    """What ``FILE.py:NAME`` or ``package.module:NAME`` names. ``role`` is what messages call the spec."""
    where, _, name = place.rpartition(":")
    if where.endswith(".py") and not Path(where).expanduser().is_file():
        raise InputError(f"There is no file {where}, which the {role} names.")
    try:
        module = _import(where)
    except Exception as error:
        hint = " For an action with a colon in its name, write always:NAME." * (role == "target")
        reason = f"{type(error).__name__}: {error}"
        raise InputError(f"Cannot import {where}, which the {role} names ({reason}).{hint}") from error
    try:
        found: Any = reduce(getattr, name.removesuffix("()").split("."), module)
    except AttributeError:
        raise InputError(f"{where} has no {name!r}.{suggestion(name, dir(module))}") from None
    try:
        return found() if name.endswith("()") else found
    except Exception as error:
        raise InputError(f"{place} failed ({type(error).__name__}: {error}).") from error


def _import(where: str) -> ModuleType:
    path = Path(where).expanduser().resolve() if where.endswith(".py") else None
    # `python -m` searches the working directory and a console script does not. The two must agree.
    if (folder := str(path.parent if path else Path.cwd())) not in sys.path:
        sys.path.append(folder)
    if path is None:
        return importlib.import_module(where)
    # A name of its own keeps a file such as random.py from replacing a real module.
    name = f"_mixedac_target_{sha256(bytes(path) + path.read_bytes()).hexdigest()[:16]}"
    if name not in sys.modules:
        spec: Any = importlib.util.spec_from_file_location(name, path)
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
