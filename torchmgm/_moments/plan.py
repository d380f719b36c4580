"""What is to be measured, and the memory that it takes."""

import math
from dataclasses import dataclass

import torch

from torchmgm._base.memory import require_memory
from torchmgm._base.validation import Names


@dataclass(frozen=True)
class Plan:
    """Gram matrices are formed for ``modes``, and warnings given for those of them that are ``wanted``."""

    shape: tuple[int, ...]
    modes: tuple[int, ...]
    scale: str
    whiten: bool
    names: Names = ()
    wanted: tuple[int, ...] = ()

    @property
    def has_every_mode(self) -> bool:
        return len(self.modes) == len(self.shape)

    def observations(self, samples: int, mode: int) -> int:
        return samples * math.prod(self.shape) // self.shape[mode]

    def freedom(self, samples: int) -> int:
        """The samples' worth that centring leaves."""
        return samples - (self.scale != "none")

    def shows_rank(self, samples: int, mode: int) -> bool:
        """With fewer observations than nodes, every Gram matrix is singular and its rank says nothing."""
        return self.observations(samples - 1, mode) >= self.shape[mode]

    def require_memory(self, device: torch.device, samples: int, copies: float) -> None:
        """Refuse unless the passes fit, with ``copies`` of the largest Gram matrix to spare."""
        squares = [self.shape[mode] ** 2 for mode in self.modes]
        checked = [self.shape[mode] ** 2 for mode in self.wanted if self.shows_rank(samples, mode)]
        held = (4 if self.whiten else 1) * sum(squares) + sum(checked) + 10 * math.prod(self.shape)
        scratch = max(max(copies, 5 * self.whiten) * max(squares), 3 * max(checked, default=0))
        sizes = " and ".join(f"{self.shape[mode]:,}" for mode in self.modes)
        require_memory(held + scratch, device, f"a problem with {sizes} nodes")
