"""From a Trainer's batches to samples that each count once."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from torchmgm._base.ranks import ALONE, Ranks
from torchmgm._base.validation import Names, as_samples, describe_cell
from torchmgm._base.warnings import warn

_NOWHERE = 2**62


def ranks_of(trainer: Any) -> Ranks:
    return Ranks.world() if trainer is not None and trainer.world_size > 1 else ALONE


def samples_of(batch: Any) -> Tensor:
    """A batch is a tensor, or a tuple that starts with one."""
    if isinstance(batch, list | tuple) and batch:
        batch = batch[0]
    if not isinstance(batch, Tensor | np.ndarray):
        raise TypeError(f"a batch must be a tensor, or a tuple that starts with one; got {type(batch).__name__}")
    return as_samples(batch).detach()


class Reading:
    """One pass through a loader. It never waits for the device."""

    def __init__(self, loader: Any, shape: tuple[int, ...]) -> None:
        self._shape, self._seen = shape, 0
        self._first_bad: Tensor | None = None
        # DistributedSampler deals the samples out in turn, and evens the hands by dealing some again.
        sampler = _distributed_sampler(loader)
        self._own = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas)) if sampler else _NOWHERE

    def take(self, x: Tensor) -> Tensor:
        """The batch without its padding."""
        if x.shape[1:] != self._shape:
            raise ValueError(f"a batch has samples of shape {tuple(x.shape[1:])}, but earlier ones had {self._shape}")
        x = x[: self._own - self._seen]
        if len(x):
            finite, index = x.isfinite().flatten().min(0)
            bad = torch.where(finite, _NOWHERE, index + self._seen * math.prod(self._shape))
            self._first_bad = bad if self._first_bad is None else self._first_bad.minimum(bad)
        self._seen += len(x)
        return x

    def check_finite(self, names: Names | None) -> None:
        if self._first_bad is not None and (position := int(self._first_bad)) < _NOWHERE:
            sample, *cell = map(int, np.unravel_index(position, (self._seen, *self._shape)))
            raise ValueError(f"NaN or infinity at sample {sample} in the loader's order, {describe_cell(cell, names)}")


def check_loader(loader: Any) -> None:
    if isinstance(loader, list | tuple | dict):
        raise TypeError("give the Trainer one training loader, not a collection: join datasets with ConcatDataset")
    batches: Any = getattr(loader, "batch_sampler", None)
    sampler = _distributed_sampler(loader)
    try:
        dropped = getattr(batches, "drop_last", False) and len(batches.sampler) % batches.batch_size
    except TypeError:  # a stream has no length, so it may or may not lose some
        dropped = True
    if dropped or (sampler and sampler.drop_last and len(sampler.dataset) % sampler.num_replicas):
        warn("the loader's drop_last=True leaves samples out of the graph")


def _distributed_sampler(loader: Any) -> Any:
    for holder in (getattr(loader, "batch_sampler", None), loader):
        if isinstance(sampler := getattr(holder, "sampler", None), DistributedSampler):
            return sampler
    return None
