"""From a layer's input to a Gram matrix, and the running Gram matrix that a layer keeps."""

from typing import Any

import torch
from torch import Tensor, nn

from torchmgm._moments.scaling import SCALES, batch_gram
from torchmgm._validation import Mode, as_samples, check_choice, check_number, mode_index

_MOST_AXES = 64  # the samples' order is not known yet


class GramTracker(nn.Module):
    """Forms each batch's Gram matrix, and averages them as batch normalisation does its statistics.

    Its buffers appear with the first batch, so a layer needs no size.
    """

    running: Tensor | None
    batches: Tensor | None

    def __init__(self, mode: Mode, scale: str, momentum: float | None) -> None:
        super().__init__()
        check_choice("scale", scale, SCALES)
        self.mode, self.scale = mode_index(mode, _MOST_AXES), scale
        self.momentum = None if momentum is None else check_number("momentum", momentum, positive=True, at_most=1)
        self.register_buffer("running", None)
        self.register_buffer("batches", None)

    def forward(self, x: Tensor, per_sample: bool = False) -> Tensor:
        """In float64 whatever the input, which autocast leaves alone: a lasso needs the digits."""
        x = as_samples(x)
        return batch_gram(x, mode_index(self.mode, x.ndim - 1), self.scale, per_sample=per_sample)

    @torch.no_grad()
    def track(self, gram: Tensor) -> Tensor:
        """Blend a batch's Gram matrix in, and return the average."""
        if self.running is None or self.batches is None:
            self.running, self.batches = torch.zeros_like(gram), gram.new_zeros((), dtype=torch.long)
        if gram.shape != self.running.shape:
            raise ValueError(f"the input has {len(gram)} nodes, but earlier batches had {len(self.running)}")
        # One overflowing batch, as mixed precision has now and then, must not poison the average.
        usable = gram.sum().isfinite()
        self.batches = self.batches.to(gram.device) + usable
        weight = self.batches.double().clamp(min=1).reciprocal().clamp(min=self.momentum or 0.0)
        previous = self.running.to(gram)
        self.running = torch.where(usable, previous.lerp(gram, weight), previous)
        return self.running

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        for name in ("running", "batches"):
            stored = state_dict.get(prefix + name)
            setattr(self, name, None if stored is None else torch.empty_like(stored))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def extra_repr(self) -> str:
        return f"mode={self.mode!r}, scale={self.scale!r}, momentum={self.momentum}"
