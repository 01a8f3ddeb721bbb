"""The pass that turns rows into moments, against its own matrix products done alone by ``torch.matmul``."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from common import Line, cpu_seconds
from linear_log import GAMMA, write
from torch.utils._python_dispatch import TorchDispatchMode

from mixedac_pl import MixedAC, SelfTuningMixedAC, read_log
from mixedac_pl.datamodules import EpisodesDataModule, InMemoryDataModule
from mixedac_pl.modules import ConditionalMeanModule
from mixedac_pl.modules.training.runner import StageRunner
from mixedac_pl.modules.training.stage import Stage, SummingStage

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


class LastPass(StageRunner):
    """Runs the stages before the pass over all rows, and times that one on batches that are already loaded."""

    def fit(self, name: str, stage: Stage, data: EpisodesDataModule, callbacks: Sequence[Any] = ()) -> None:
        super().fit(name, stage, data, callbacks)
        if isinstance(stage, SummingStage) and name in ("value", "refit"):
            self.seconds, self.products = 0.0, Products()
            with torch.no_grad():
                for batch in stage.batches(data):
                    self.seconds += cpu_seconds(partial(stage.sums, batch))[0]
                    with self.products:
                        stage.sums(batch)


def measure() -> Iterator[Line]:
    """Both methods' passes. Features, residuals and sums all count on our side."""
    with tempfile.TemporaryDirectory() as folder:
        data = InMemoryDataModule(read_log(write(Path(folder, "log.parquet"), ROWS)).episodes)
    paper = MixedAC(GAMMA, critic=ConditionalMeanModule(epochs=1), solver="exact", selection=None)
    data = data.with_splits(critic=data.bounded("all", 5000), fit=data.groups("all"))
    for name, model in (("paper", paper), ("auto", SelfTuningMixedAC(GAMMA))):
        runner = LastPass()
        model.run_stages(runner, data)
        products = runner.products.seconds()
        work = f"the moment pass of `{name}` on 1 million rows, against `torch.matmul`"
        yield Line(work, f"{runner.seconds:.1f} s", f"{products:.1f} s", f"{products / runner.seconds:.2f} of its rate")
