"""From whatever a user gives as a target to one of the few kinds that can be scored."""

import os
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from torch.distributions import Distribution

from mixedac_pl.errors import InputError
from mixedac_pl.policies.adapters import Constant, FunctionPolicy, TargetColumns
from mixedac_pl.policies.saved import SUFFIXES, as_function, load_saved
from mixedac_pl.policies.sb3 import from_sb3, is_sb3
from mixedac_pl.policies.stated import UsualCare, WhereAvailable, takes_an_action


def as_function_policy(target: Any) -> FunctionPolicy:
    """Wrap an action, probabilities, a function or a model."""
    if isinstance(target, FunctionPolicy):
        return target
    if isinstance(target, type):
        raise InputError(f"target is the class {target.__name__}. Give an instance, with its weights loaded.")
    name = os.fspath(target) if isinstance(target, str | os.PathLike) else ""
    # Text may be an action, so it loads only the format that runs no code.
    if name.endswith(SUFFIXES) and (name is not target or (name.endswith(".onnx") and Path(name).is_file())):
        policy = FunctionPolicy(load_saved(name))
        policy.name = name
        return policy
    target = as_function(target)
    if is_sb3(target):
        return from_sb3(target)
    if hasattr(target, "predict_proba"):
        names = getattr(target, "feature_names_in_", None)
        return FunctionPolicy(target.predict_proba, actions=getattr(target, "classes_", None), columns=names)
    if callable(target):
        return UsualCare(target) if takes_an_action(target) else FunctionPolicy(target)
    if isinstance(target, str | Real | Mapping | list | tuple | np.ndarray | np.generic | Tensor | Distribution):
        return Constant(target)
    remedy = "Give an action, a dict of probabilities, or a function of the state."
    if isinstance(target, os.PathLike):
        remedy += " To load a policy from a file, use mixedac_pl.policies.parse_target."
    elif hasattr(target, "predict"):
        remedy += " For a model that chooses actions, give model.predict."
    elif hasattr(target, "__len__"):
        remedy += " One entry for each row belongs in the log, as a target_prob or target_action column."
    raise InputError(f"target is a {type(target).__name__}. {remedy}")


def describe_target(target: Any) -> str:
    """One line that names a target, for reports."""
    if isinstance(target, TargetColumns):
        return f"the policy in the column {target.name}"
    if isinstance(target, WhereAvailable):
        first, second = (describe_target(one).removeprefix("always ") for one in (target.action, target.otherwise))
        test = target.available
        where = "it is available" if test is None else f"{FunctionPolicy(test) if callable(test) else test} holds"
        return f"{first} where {where}, otherwise {second}"
    return "the log's target columns" if target is None else str(as_function_policy(target))
