"""The pass that turns rows into moments, against its own matrix products done alone by ``torch.matmul``."""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from common import Line, cpu_seconds
from linear_log import GAMMA, write
from torch.utils._python_dispatch import TorchDispatchMode

from mixedac_pl import MixedAC, SelfTuningMixedAC, read_log
from mixedac_pl.auto.estimate.correction import Correction
from mixedac_pl.datamodules import InMemoryDataModule
from mixedac_pl.modules import ConditionalMeanModule, MixedACValueModule
from mixedac_pl.modules.training.runner import StageRunner

ROWS = 10**6


class Products(TorchDispatchMode):
    """Counts the matrix products under it, by their operands' shapes, strides and type."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter = Counter()

    def __torch_dispatch__(self, operation: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        if operation.overloadpacket.__name__.rstrip("_") in ("mm", "addmm", "bmm", "baddbmm", "mv", "addmv"):
            self.counts[tuple((one.shape, one.stride(), one.dtype) for one in args[-2:])] += 1
        return operation(*args, **(kwargs or {}))

    def seconds(self) -> float:
        """The time of the same products on random numbers."""
        total = 0.0
        for operands, count in self.counts.items():
            left, right = (_random(*operand) for operand in operands)
            out = left @ right
            total += sum(cpu_seconds(partial(torch.matmul, left, right, out=out))[0] for _ in range(count))
        return total


def _random(shape: torch.Size, stride: Sequence[int], dtype: torch.dtype) -> torch.Tensor:
    extent = 1 + sum(size * step for size, step in zip(shape, stride, strict=True))
    return torch.randn(extent, dtype=dtype).as_strided(shape, stride)


class TimedSums:
    """Stands in for a stage's ``sums``, and times it on batches that are already loaded."""

    def __init__(self, sums: Callable[..., Any]) -> None:
        self.sums, self.seconds, self.products = sums, 0.0, Products()

    def __call__(self, stage: Any, batch: Any) -> Any:
        self.seconds += cpu_seconds(partial(self.sums, stage, batch))[0]
        with self.products:
            return self.sums(stage, batch)


def measure() -> Iterator[Line]:
    """Both methods' passes. Features, residuals and sums all count on our side."""
    with tempfile.TemporaryDirectory() as folder:
        data = InMemoryDataModule(read_log(write(Path(folder, "log.parquet"), ROWS)).episodes)
    paper = MixedAC(GAMMA, critic=ConditionalMeanModule(epochs=1), solver="exact", selection=None, published=True)
    data = data.with_splits(critic=data.bounded("all", 5000), fit=data.groups("all"))
    for name, model, stage in (("paper", paper, MixedACValueModule), ("auto", SelfTuningMixedAC(GAMMA), Correction)):
        timed = TimedSums(stage.sums)
        with mock.patch.object(stage, "sums", autospec=True, side_effect=timed):
            model.run_stages(StageRunner(), data)
        products = timed.products.seconds()
        work = f"the moment pass of `{name}` on 1 million rows, against `torch.matmul`"
        yield Line(work, f"{timed.seconds:.1f} s", f"{products:.1f} s", f"{products / timed.seconds:.2f} of its rate")
