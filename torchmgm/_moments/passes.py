"""The order of the passes over the data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmgm._base.ranks import ALONE, Ranks
from torchmgm._base.validation import check_finite, split_samples
from torchmgm._moments.cells import CellPass, Survey
from torchmgm._moments.diagnostics import NonFiniteError
from torchmgm._moments.plan import Plan
from torchmgm._moments.products import ProductPass
from torchmgm._moments.record import Moments, Transform
from torchmgm._moments.whitening import first_whitener


@dataclass
class Passes:
    """Feed every batch to :meth:`update`, call :meth:`finish_pass`, and repeat until :attr:`complete`.

    The first pass learns the scaling, and each later one forms the Gram matrices. One pass cannot do
    both in ``O(p²)`` memory, because every cell has a scale of its own.
    """

    plan: Plan
    done: int = 0
    survey: Survey | None = None
    latest: Moments | None = None

    def __post_init__(self) -> None:
        self.start_pass()

    @property
    def needed(self) -> int:
        return 1 + first_whitener(self.plan.whiten).passes

    @property
    def complete(self) -> bool:
        return self.done == self.needed

    @property
    def moments(self) -> Moments:
        assert self.complete
        assert self.latest is not None
        return self.latest

    @property
    def transform(self) -> Transform | None:
        """As far as it has been learnt."""
        if self.latest is not None:
            return self.latest.transform
        return Transform(self.survey.scaling, first_whitener(self.plan.whiten), {}) if self.survey else None

    @property
    def device(self) -> torch.device | None:
        return self.survey.cells.mean.device if self.survey else None

    def start_pass(self) -> None:
        """Forget a pass that was begun and not finished."""
        self._current: CellPass | ProductPass | None = None
        if self.survey is not None and (transform := self.transform) is not None:
            self._current = ProductPass(self.plan, self.survey, transform, self.latest)

    def update(self, batch: Tensor) -> None:
        """Take in ``(n, *shape)`` samples, where ``n`` may be zero. Never waits for the device."""
        if self._current is None:
            self._current = CellPass(self.plan, batch)
        else:
            self._current.update(batch)

    def running_gram(self, mode: int) -> Tensor | None:
        """The last pass's Gram matrix, or else that of the samples seen so far."""
        if self.latest is not None:
            return self.latest.grams[mode]
        return self._current.running_gram(mode) if isinstance(self._current, ProductPass) else None

    def finish_pass(self, ranks: Ranks = ALONE, *, may_differ: bool = True) -> None:
        """``may_differ`` says that this pass may have met other samples than the first, as a loader's can."""
        assert self._current is not None
        if isinstance(self._current, CellPass):
            self.survey = self._current.finish(ranks)
        else:
            self.latest = self._current.finish(ranks, is_last=self.done + 1 == self.needed, may_differ=may_differ)
        self.done += 1
        self.start_pass()


def measure(x: Tensor, plan: Plan, ranks: Ranks = ALONE) -> Moments:
    """Run every pass over samples that are at hand."""
    passes = Passes(plan)
    while not passes.complete:
        for chunk in split_samples(x.detach()):
            passes.update(chunk)
        try:
            passes.finish_pass(ranks, may_differ=False)
        except NonFiniteError:
            check_finite(x, plan.names)
            raise
    return passes.moments
