"""The first pass over series: their lengths, what they have in common, and a pilot."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmgm._base.ranks import Ranks
from torchmgm._moments import diagnostics
from torchmgm._moments.arithmetic import add_samples_, time_means
from torchmgm._moments.pilot import Pilot, Stretch
from torchmgm._moments.plan import Plan


@dataclass(frozen=True)
class Runs:
    """``level`` is the mean of the runs' means over time, and ``mean`` that of each cell, if they are aligned."""

    count: int
    points: int
    level: Tensor
    mean: Tensor | None
    stretches: list[Stretch]


class RunPass:
    def __init__(self, plan: Plan, batch: Tensor) -> None:
        self._count = self._points = 0
        self._pilot = Pilot(plan)
        self._levels = batch.new_zeros((*plan.shape[:-1], 1), dtype=torch.float64)
        self._total = batch.new_zeros(plan.shape, dtype=torch.float64) if plan.aligned else None

    def update(self, batch: Tensor) -> None:
        self._count += len(batch)
        self._points += len(batch) * batch.shape[-1]
        self._pilot.update(batch)
        if self._total is None or batch.shape[1:] != self._total.shape:
            self._levels += time_means(batch).sum(0)
        else:
            add_samples_(self._total, batch)

    def finish(self, ranks: Ranks, *, aligned: bool) -> Runs:
        levels = self._levels if self._total is None else self._levels + time_means(self._total[None])[0]
        diagnostics.check_ranks_differ(self._count, [levels], ranks)
        diagnostics.require_finite(ranks.sum_(levels))
        count, points = map(sum, zip(*ranks.gather((self._count, self._points)), strict=True))
        mean = ranks.sum_(self._total) / count if aligned and self._total is not None else None
        return Runs(count, points, levels / count, mean, self._pilot.finish(ranks, levels.device))
