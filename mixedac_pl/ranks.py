"""The processes that share one fit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.functional.sums import map_sums, sum_of

if TYPE_CHECKING:
    from lightning.pytorch import Trainer


T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """This process's place among those that share the work. The default works alone, even inside another's DDP job."""

    rank: int = 0
    size: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))

    @classmethod
    def of(cls, trainer: "Trainer") -> "Ranks":
        """The ranks of a running Trainer."""
        return cls(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)

    @classmethod
    def launch(cls, **where: Any) -> "Ranks":
        """Start or join the processes that ``accelerator``, ``devices``, ``num_nodes`` and ``strategy`` describe.

        As with any Lightning DDP job, the other processes run this program again from the top.
        """
        if not where:
            return cls()
        from lightning.fabric import Fabric
        from lightning.fabric.utilities.exceptions import MisconfigurationException

        require_ddp(where.get("strategy", "auto"))
        try:
            fabric = Fabric(**{"accelerator": "cpu", "devices": 1, **where})
        except (RuntimeError, TypeError, ValueError, MisconfigurationException) as error:
            raise InputError(f"Cannot run with {where}: {error}") from error
        if not dist.is_initialized():
            fabric.launch()
        return cls(fabric.global_rank, fabric.world_size, fabric.device)

    def sum(self, local: Tensor) -> Tensor:
        """Add a tensor over the ranks."""
        if self.size == 1:
            return local
        total = local.detach().to(self.device, copy=True, memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total.to(local.device)

    def sum_all(self, local: T) -> T:
        """Add sums over the ranks, in one exchange. They may be nested in named tuples, lists and dicts."""
        if self.size == 1:
            return local
        parts: list[Tensor] = []
        map_sums(parts.append, local)
        flat = self.sum(torch.cat([part.detach().flatten().double() for part in parts]))
        pieces = iter(flat.split([part.numel() for part in parts]))
        return map_sums(lambda part: next(pieces).view(part.shape).to(part.dtype), local)

    def total(self, parts: Iterable[T]) -> T:
        """Add up the sums of this rank's batches, of which there is at least one, and those of all other ranks."""
        return self.sum_all(sum_of(parts))

    def gather(self, local: T) -> list[T]:
        """Collect a small object from every rank, in rank order."""
        everyone = [local] * self.size
        if self.size > 1:
            dist.all_gather_object(everyone, local)
        return everyone

    def in_order(self, parts: Iterable[Sequence[Tensor]], most: int | None = None) -> list[Tensor]:
        """The rows of all ranks' parts, on the CPU. A part is a key to sort by, and then the fields to return."""

        def lowest(some: Sequence[Sequence[Tensor]]) -> list[Tensor]:
            index = torch.cat([key for key, *_ in some]).argsort(stable=True)[:most]
            return [torch.cat(field)[index].cpu() for field in zip(*some, strict=True)]

        return lowest(self.gather(lowest(list(parts))))[1:]


def require_ddp(strategy: Any) -> None:
    """Refuse the strategies that shard a model, or that fit it in other processes than the one that goes on."""
    if isinstance(strategy, str) and strategy not in ("auto", "ddp") and not strategy.startswith("ddp_find_unused"):
        raise InputError(f"The strategy {strategy!r} is not supported. Use ddp.")
