"""The processes that share one estimate. A lone process is the same code with nothing to exchange."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Item = TypeVar("Item")


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    size: int = 1
    gpu: torch.device | None = None

    @classmethod
    def world(cls, device: torch.device | None = None) -> "Ranks":
        """Every process. ``device`` is where this one's samples are."""
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError("distributed work needs torch.distributed.init_process_group() first")
        return cls(dist.get_rank(), dist.get_world_size(), device if device and device.type == "cuda" else None)

    def share(self, count: int) -> slice:
        """This rank's run of ``count`` items, which may be empty."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def sum_(self, tensor: Tensor) -> Tensor:
        if self.size > 1:
            dist.all_reduce(tensor)
        return tensor

    def merge_rows_(self, matrix: Tensor) -> None:
        """Give every rank each row as the rank whose share it is has it."""
        if self.size > 1:
            own = self.share(len(matrix))
            matrix[: own.start] = matrix[own.stop :] = 0
            self.sum_(matrix)

    def gather(self, item: Item) -> list[Item]:
        """Every rank's ``item``, on every rank. Tensors in it should be on the CPU."""
        if self.size == 1:
            return [item]
        items: list[Any] = [None] * self.size
        # NCCL sends objects through the current device, which is GPU 0 on every rank unless it is set.
        with torch.cuda.device(self.gpu) if self.gpu else nullcontext():
            dist.all_gather_object(items, item)
        return items

    def concatenate(self, samples: Tensor) -> Tensor:
        """Every rank's samples, on every rank."""
        return samples if self.size == 1 else torch.cat(self.gather(samples.cpu())).to(samples.device)

    def require_same(self, item: object, what: str) -> None:
        """Raise on every rank, so that none is left waiting, unless all hold an equal ``item``."""
        first, *others = self.gather(item)
        for rank, other in enumerate(others, start=1):
            if other != first:
                raise ValueError(f"{what} must be the same on every rank, but ranks 0 and {rank} differ")


ALONE = Ranks()
