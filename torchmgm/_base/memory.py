"""Refusing work that cannot fit, before any of it is done."""

from pathlib import Path

import torch

_ALWAYS_FITS = 2**26
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(numbers: float, device: torch.device, purpose: str) -> None:
    """Raise ``MemoryError`` unless ``numbers`` float64 values fit on ``device``."""
    needed = 8 * numbers
    if needed > _ALWAYS_FITS and needed > (free := _free_bytes(device)):
        raise MemoryError(
            f"{purpose} needs about {needed / 2**30:,.1f} GiB, but {free / 2**30:,.1f} GiB is free on {device}"
        )


def _free_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    free = psutil.virtual_memory().available
    for file in map(Path, _CGROUP_LIMITS):  # a container may have less than its host
        if file.is_file() and (limit := file.read_text().strip()).isdigit():
            free = min(free, int(limit) - psutil.Process().memory_info().rss)
    return free
