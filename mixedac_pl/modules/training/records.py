"""An estimate as the plain values and tensors that a checkpoint may hold under ``weights_only=True``."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixedac_pl import estimates
from mixedac_pl.datamodules.groups import Grouping

# A file can name these and nothing else.
_RECORDS: dict[str, Any] = {name: one for name, one in vars(estimates).items() if is_dataclass(one)}
_RECORDS["Grouping"] = Grouping


def pack(value: Any) -> Any:
    """Copy nested dataclasses field by field, but for a ``model`` and a ``table``, which are kept elsewhere."""
    if is_dataclass(value):
        names = [one.name for one in fields(value) if one.name not in ("model", "table")]
        return {"record": type(value).__name__, "of": {name: pack(getattr(value, name)) for name in names}}
    if isinstance(value, dict):
        return {"of": {pack(key): pack(part) for key, part in value.items()}}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(pack, value))
    if isinstance(value, np.ndarray):
        return {"array": torch.tensor(value, device="cpu") if value.dtype.kind in "biuf" else value.tolist()}
    if isinstance(value, Tensor):
        return value.detach().cpu()
    return value.item() if isinstance(value, np.generic) else value


def unpack(packed: Any) -> Any:
    """Undo ``pack``. A field that was added since takes its default."""
    if isinstance(packed, list | tuple):
        return type(packed)(map(unpack, packed))
    if not isinstance(packed, dict):
        return packed.cpu() if isinstance(packed, Tensor) else packed
    if "array" in packed:
        return np.asarray(unpack(packed["array"]))
    parts = {key: unpack(part) for key, part in packed["of"].items()}
    return _RECORDS[packed["record"]](**parts) if "record" in packed else parts
