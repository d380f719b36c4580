"""A band of frequencies, and the Fourier coefficients that series have in it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

_FEWEST_BINS, _MOST_BINS = 24, 64  # in a segment of a long run: enough to keep its neighbours out, and still cheap
_CYCLES = 4  # of the lowest frequency in such a segment
_TAPERED = 0.25  # of a segment; a fuller taper would waste observations


@dataclass(frozen=True)
class Band:
    """Frequencies in hertz, both ends included."""

    low: float
    high: float
    sfreq: float

    def __post_init__(self) -> None:
        if self.high > self.sfreq / 2:
            raise ValueError(
                f"the band {self} goes past the Nyquist frequency: at sfreq={self.sfreq:g} "
                f"the data hold nothing above {self.sfreq / 2:g} Hz"
            )

    def __str__(self) -> str:
        return f"{self.low:g}–{self.high:g} Hz"

    @property
    def spacing(self) -> float:
        """The time points that give one coefficient."""
        return self.sfreq / (self.high - self.low)

    def segments(self, length: int) -> int:
        """Into how many a run is cut."""
        bins = _CYCLES * (self.high - self.low) / self.low if self.low else math.inf
        return max(1, round(length / self.spacing / min(max(bins, _FEWEST_BINS), _MOST_BINS)))

    def bins(self, length: int) -> range:
        """A segment's, without the two whose coefficients are real. None if it cannot resolve the band."""
        first, last = math.ceil(self.low * length / self.sfreq - 1e-9), int(self.high * length / self.sfreq + 1e-9)
        return range(max(first, 1), min(last, (length - 1) // 2) + 1) if length >= self.spacing - 1e-9 else range(0)

    def frequencies(self, length: int) -> Tensor:
        return torch.tensor(self.bins(length), dtype=torch.float64, device="cpu") * self.sfreq / length

    def require_resolved(self, length: int) -> None:
        if not self.bins(length):
            raise ValueError(
                f"the band {self} is too narrow for trials of {length / self.sfreq:.3g} s, whose frequencies are "
                f"{self.sfreq / length:.3g} Hz apart: widen the band, or use trials longer than "
                f"{self.spacing / self.sfreq:.3g} s"
            )

    def basis(self, length: int) -> Tensor:
        """``(bins, length)`` complex: tapered waves of unit norm, blind to a segment's mean and slope."""
        time = torch.arange(length, dtype=torch.float64, device="cpu") - (length - 1) / 2
        ramp = ((length / 2 - time.abs()) / (_TAPERED * length / 2)).clamp(max=1)
        angles = -2 * math.pi / self.sfreq * self.frequencies(length)[:, None] * time
        waves = torch.polar(torch.sin(math.pi / 2 * ramp).square().expand_as(angles), angles)
        waves = waves - waves.mean(1, keepdim=True) - (waves * time).sum(1, keepdim=True) * time / time.square().sum()
        return waves / torch.linalg.vector_norm(waves, dim=1, keepdim=True)
