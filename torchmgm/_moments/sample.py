"""A pilot's statistics: the nodes' correlations, and the spectrum that they share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmgm._base.matrices import correlation_form, node_scales
from torchmgm._moments import autoregression
from torchmgm._moments.arithmetic import filtered, mean_squares, outer_products
from torchmgm._moments.blocks import BlockProducts, ceiling_of
from torchmgm._moments.pilot import Stretch, common_length, rounding_power
from torchmgm._moments.scaling import multiply_leading, multiply_others, unfold
from torchmgm._moments.whitening import concentration, residual_maker, symmetric_whitener

_FLOOR = 1e-3  # of the mean power: a band that is weaker was filtered away, and is not brought back
_ROUNDS = 2


@dataclass(frozen=True)
class Sample:
    """``(k, p, ..., length)`` levelled stretches.

    Attributes:
        noise: for each mode but the last, each node's power of mere rounding.
        lender: another sample of the same nodes, whose metrics are better known.
    """

    values: Tensor
    noise: Sequence[Tensor]
    lender: "Sample | None" = None

    @cached_property
    def power(self) -> Tensor:
        """``(k, p, ...)``."""
        return mean_squares(self.values)

    @cached_property
    def shares(self) -> Tensor:
        """``(k, 1, ...)`` factors that even out the stretches, so that no artefact speaks for all."""
        rows = self.power.reshape(*self.power.shape[:2], -1).mean(2)
        power = (rows / rows.mean(0).clamp(min=1e-300)).mean(1)
        return (ceiling_of(power) / power).clamp(max=1).sqrt().view(-1, *[1] * (self.values.ndim - 1))

    @cached_property
    def evened(self) -> Tensor:
        return self.values if self.shares.min() == 1 else self.values * self.shares

    @cached_property
    def grams(self) -> list[Tensor]:
        grams = []
        for mode, noise in enumerate(self.noise):
            stacked, varies = unfold(self.evened, mode), unfold(self.power, mode).mean(1) > noise
            grams.append(outer_products(stacked[None])[0] * varies.outer(varies) / stacked.shape[1])
        return grams

    @cached_property
    def metrics(self) -> list[Tensor]:
        return self.lender.metrics if self.lender else self._in_own_units(symmetric_whitener)

    @cached_property
    def residuals(self) -> list[Tensor]:
        return self._in_own_units(residual_maker)

    def _in_own_units(self, fit: Callable[[Tensor, float], Tensor]) -> list[Tensor]:
        return [
            fit(correlation_form(gram), self.values.numel() / len(gram)) * (gram.diagonal().sign() / node_scales(gram))
            for gram in self.grams
        ]

    @cached_property
    def decorrelated(self) -> Tensor:
        return multiply_leading(self.evened, self.metrics)

    @property
    def series(self) -> Tensor:
        return self.decorrelated.flatten(0, -2)

    @cached_property
    def concentrations(self) -> list[float]:
        """Each mode's, once it is decorrelated."""
        if self.lender:
            return self.lender.concentrations
        return [concentration(each @ gram @ each.T) for gram, each in zip(self.grams, self.metrics, strict=True)]

    def filtered(self, taps: Tensor) -> "Sample":
        return self if len(taps) == 1 else Sample(filtered(self.values, taps), self.noise)

    @cached_property
    def lag_products(self) -> tuple[Tensor, int]:
        return autoregression.lag_products(self.series)

    @property
    def best_taps(self) -> Tensor:
        return autoregression.best_taps(*self.lag_products, _FLOOR)

    def inflation(self, length: int) -> float:
        return autoregression.inflation(*self.lag_products, length)

    def steadied(self) -> "Sample":
        """With the filtered series' metrics. Its own flatten the spectrum, for they damp the slowest sources most."""
        sample = self
        for _ in range(_ROUNDS):
            if len(sample.best_taps) > 1:
                sample = replace(self, lender=self.filtered(sample.best_taps))
        return sample

    def worth(self, length: int) -> list[float]:
        """For each mode, the independent observations in a time point of runs of that length."""
        inflation, spread = self.inflation(length), self.concentrations
        return [own / math.prod(spread) / inflation for own in spread]

    def stacked(self, mode: int) -> Tensor:
        return multiply_others(self.values, self.metrics, mode).movedim(mode + 1, 1).flatten(2)

    def ceiling(self, mode: int) -> float:
        """The residuals' power above which a block holds an artefact."""
        return ceiling_of(mean_squares(self.residuals[mode] @ self.stacked(mode)).sum(1))


def worth_of_scaled(stretches: Sequence[Stretch], length: int) -> list[float]:
    """As :meth:`Sample.worth`, for samples that are scaled cell by cell and keep their own offsets."""
    stretches, values = common_length(stretches)
    levels = torch.stack([each.level for each in stretches])
    sample = Sample(values - levels, rounding_power(values))
    offsets = multiply_leading(levels * sample.shares, sample.metrics).square().mean().item()
    share = offsets / (offsets + sample.series.square().mean().item())
    worths = []
    for mode, worth in enumerate(sample.worth(length)):
        blocks, points = BlockProducts(sample.residuals[mode]), len(values) * values.shape[-1]
        blocks.update(sample.stacked(mode))
        spread = math.prod(sample.concentrations) / sample.concentrations[mode]
        within = points / blocks.worth(worth * points)[0]
        # The other modes are not decorrelated here, as they are in the sample.
        plain = math.prod(concentration(gram) for other, gram in enumerate(sample.grams) if other != mode)
        worths.append(1 / (plain * ((1 - share) ** 2 * within / spread + share**2 * length)))
    return worths
