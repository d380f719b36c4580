"""Where exact work is done, and what some devices cannot do."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

_WITHOUT_FLOAT64 = ("mps",)


def has_float64(device: torch.device) -> bool:
    return device.type not in _WITHOUT_FLOAT64


def exact_device(device: torch.device) -> torch.device:
    """``device``, or the CPU in place of one that lacks float64, as Apple's GPUs do."""
    return device if has_float64(device) else torch.device("cpu")


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    return torch.autocast(device.type, enabled=False) if torch.amp.is_autocast_available(device.type) else nullcontext()


def median_along(values: Tensor, dim: int) -> Tensor:
    """``nanmedian(dim).values``, which torch refuses on CUDA in deterministic mode because of its indices."""
    if values.device.type == "cpu":
        return values.nanmedian(dim).values
    middle = ((~values.isnan()).sum(dim, keepdim=True) - 1).clamp(min=0) // 2
    return values.sort(dim).values.gather(dim, middle).squeeze(dim)


def destination(convert: Callable[[Tensor], Tensor], source: torch.device) -> torch.device:
    """Where ``Module.to`` and its like, which hand ``_apply`` only a function, are sending tensors."""
    return convert(torch.empty(0, dtype=torch.float32, device=source)).device
