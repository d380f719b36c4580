"""Keeping a layer's running Gram matrix equal on the replicas of a ``DistributedDataParallel`` model.

A process group alone does not make replicas: each rank may train a model of its own, or one rank may
try a layer out. So ranks exchange only where DDP already has them in step.
"""

import weakref
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel


class Replicated(nn.Module):
    """A module with a statistic that its replicas must agree on."""

    def pool_batch(self, statistic: Tensor) -> Tensor:
        """The replicas' mean during DDP's forward pass. Elsewhere :meth:`pool_running` makes up for it."""
        return _pool_batch(statistic, id(self)) if _has_peers() else statistic

    def pool_running(self, statistic: Tensor) -> Tensor:
        """For the optimiser's step: the replicas' mean, if a batch has gone unpooled."""
        if not _has_peers() or (wrapping := _wrappings.get(id(self))) is None or wrapping.pooled:
            return statistic
        wrapping.pooled = True
        return _mean(statistic, wrapping.group())


@dataclass
class _Wrapping:
    group: weakref.ref[Any]
    pooled: bool = True


_wrappings: dict[int, _Wrapping] = {}  # by id, and outside the modules, which must stay picklable


def _has_peers() -> bool:
    return dist.is_available() and dist.is_initialized()


@torch.library.custom_op("torchmgm::pool_batch", mutates_args=())  # so that torch.compile calls it as it is
def _pool_batch(statistic: Tensor, module: int) -> Tensor:
    wrapper, wrapping = DistributedDataParallel._get_active_ddp_module(), _wrappings.get(module)
    if wrapping is not None and wrapper is None:
        wrapping.pooled = False
    # Under join(), a rank that has run out of data would never answer.
    if wrapping is None or wrapper is None or wrapper._join_config.enable:
        return statistic.clone()
    return _mean(statistic, wrapping.group())


def _mean(statistic: Tensor, group: Any) -> Tensor:
    if group is None:  # it has been destroyed
        return statistic.clone()
    total = statistic / group.size()
    dist.all_reduce(total, group=group)
    return total


def _note_wrapping(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    """DDP leaves no mark on the model that it wraps, so this watches it take one."""
    if isinstance(parent, DistributedDataParallel) and child is not None:
        for module in child.modules():
            if isinstance(module, Replicated):
                _wrappings[id(module)] = _Wrapping(weakref.ref(parent.process_group))
                weakref.finalize(module, _wrappings.pop, id(module), None)


_pool_batch.register_fake(lambda statistic, module: torch.empty_like(statistic))
nn.modules.module.register_module_module_registration_hook(_note_wrapping)
