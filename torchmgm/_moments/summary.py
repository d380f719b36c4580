"""The passes over the data, and the summary that they leave."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchmgm._base.files import field_values
from torchmgm._base.matrices import node_scales
from torchmgm._base.memory import require_memory
from torchmgm._base.ranks import ALONE, Ranks
from torchmgm._base.validation import Names, check_finite, split_samples
from torchmgm._moments import diagnostics, whitening
from torchmgm._moments.scaling import CellMoments, Scaling, multiply_others, unfold
from torchmgm._moments.whitening import Whitener


@dataclass
class Summary:
    """What the estimators need from the data, built up over passes.

    Feed every batch to :meth:`update`, call :meth:`finish_pass`, and repeat until :attr:`complete`.
    The first pass learns the scaling, and each later one forms the Gram matrices of ``modes``. One
    pass cannot do both in ``O(p²)`` memory, because every cell has a scale of its own.
    """

    shape: tuple[int, ...]
    modes: tuple[int, ...]
    scale: str
    whiten: bool
    names: Names = ()
    wanted: tuple[int, ...] = ()  # the modes that the user asked for; with none, nothing is warned of
    dependent: tuple[int, ...] = ()  # of those, the ones whose nodes may be, and after pass 2 are, linearly dependent
    passes_done: int = 0
    cells: CellMoments | None = None
    scaling: Scaling | None = None
    whiteners: list[Whitener] = field(default_factory=list)
    grams: dict[int, Tensor] = field(default_factory=dict)
    # For a whitened mode, each node's factor that puts the Gram matrix back on the scale that was asked for.
    rescalings: dict[int, Tensor] = field(default_factory=dict)
    effective_sizes: dict[int, float] = field(default_factory=dict)  # known only with every mode's Gram

    def __post_init__(self) -> None:
        self.start_pass()

    @property
    def passes_needed(self) -> int:
        return 1 + (whitening.PASSES if self.whiten else 1)

    @property
    def complete(self) -> bool:
        return self.passes_done == self.passes_needed

    @property
    def count(self) -> int:
        return 0 if self.cells is None else self.cells.count

    @property
    def freedom(self) -> int:
        """The samples' worth that centring leaves."""
        return self.count - (self.scale != "none")

    def start_pass(self) -> None:
        """Forget a pass that was begun and not finished."""
        self._seen = 0
        self._cells: CellMoments | None = None
        self._first_samples: Tensor | None = None
        self._sums: dict[tuple[str, int], Tensor] = {}

    def update(self, batch: Tensor) -> None:
        """Take in ``(n, *shape)`` samples, where ``n`` may be zero. Never waits for the device."""
        self._seen += len(batch)
        if self.scaling is None:
            if self._first_samples is None:
                self._first_samples = batch[: max(map(self._samples_to_show_rank, self.modes))].clone()
            cells = CellMoments.of(batch)
            self._cells = cells if self._cells is None else self._cells.merged(cells)
            return
        scaled = self.scaling(batch)
        self._accumulate(("total", 0), scaled.sum(0))
        if len(self.modes) == len(self.shape):
            energies = multiply_others(scaled, self._matrices, mode=-1).flatten(1).square().sum(1)
            self._accumulate(("energy", 0), torch.stack([energies.sum(), energies.square().sum()]))
        for mode in self.modes:
            self._accumulate_product(("gram", mode), self._stack(scaled, mode))
            # Standardising each cell hides a linear dependence, so the rank needs a product of its own.
            if self.scale == "standardize" and not self.whiten and mode in self.dependent:
                self._accumulate_product(("centred", mode), unfold(batch - self.scaling.offset, mode))

    def running_gram(self, mode: int) -> Tensor | None:
        """The Gram matrix of the samples seen so far, or else that of the last pass."""
        if mode in self.grams or not self._seen or ("gram", mode) not in self._sums:
            return self.grams.get(mode)
        return self._sums["gram", mode] / self._observations(self._seen, mode)

    def finish_pass(self, ranks: Ranks = ALONE, *, may_differ: bool = True) -> None:
        """``may_differ`` says that this pass may have met other samples than the first, as a loader's can."""
        if self.scaling is None:
            self._finish_cells(ranks)
        else:
            self._finish_grams(ranks, may_differ)
        self.passes_done += 1
        self.start_pass()

    def gram_of(self, x: Tensor, mode: int) -> Tensor:
        """The Gram matrix of other samples, under the scaling and whitening learnt here."""
        assert self.scaling is not None
        stacks = (self._stack(self.scaling(chunk), mode) for chunk in split_samples(x))
        gram = sum(stacked @ stacked.T for stacked in stacks) / self._observations(len(x), mode)
        return self._rescaled(torch.as_tensor(gram), mode)

    def state(self) -> dict[str, Any]:
        """The finished passes as tensors and plain values, which ``weights_only`` loads."""
        state = field_values(self)
        for name in ("cells", "scaling"):
            state[name] = state[name] and field_values(state[name])
        return state | {"whiteners": [field_values(whitener) for whitener in self.whiteners]}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Summary":
        parts: dict[str, Any] = {
            "cells": state["cells"] and CellMoments(**state["cells"]),
            "scaling": state["scaling"] and Scaling(**state["scaling"]),
            "whiteners": [Whitener(**whitener) for whitener in state["whiteners"]],
        }
        return cls(**state | parts)

    def require_memory(self, device: torch.device, count: int, copies: float) -> None:
        """Refuse unless ``count`` samples can be summarised, with ``copies`` of the largest Gram to spare."""
        squares = [self.shape[mode] ** 2 for mode in self.modes]
        checked = [self.shape[mode] ** 2 for mode in self.wanted if self._shows_rank(count, mode)]
        held = (4 if self.whiten else 1) * sum(squares) + sum(checked) + 10 * math.prod(self.shape)
        scratch = max(max(copies, 5 * self.whiten) * max(squares), 3 * max(checked, default=0))
        sizes = " and ".join(f"{self.shape[mode]:,}" for mode in self.modes)
        require_memory(held + scratch, device, f"a problem with {sizes} nodes")

    def _finish_cells(self, ranks: Ranks) -> None:
        assert self._cells is not None
        self.cells = self._cells.across(ranks)
        _require_finite(self.cells.squares)
        diagnostics.check_ranks_differ(self._cells, ranks)
        self.scaling = Scaling.learn(self.cells, self.scale, separable=self.whiten)
        diagnostics.check_variation(self.cells, self.names, warn_of_cells=bool(self.wanted))
        self.dependent = tuple(
            mode
            for mode in self.wanted
            if self._shows_rank(self.count, mode) and not any(ranks.gather(self._starts_at_full_rank(mode)))
        )

    def _starts_at_full_rank(self, mode: int) -> bool:
        """A few samples usually prove a full rank, which spares a second product over all of them."""
        assert self._first_samples is not None
        assert self.cells is not None
        stacked = unfold(self._first_samples[: self._samples_to_show_rank(mode)] - self.cells.mean, mode)
        return diagnostics.is_far_from_singular(stacked @ stacked.T)

    def _samples_to_show_rank(self, mode: int) -> int:
        return math.ceil(1.5 * self.shape[mode] / self._observations(1, mode))

    def _finish_grams(self, ranks: Ranks, may_differ: bool) -> None:
        assert self.cells is not None
        assert self.scaling is not None
        seen = sum(ranks.gather(self._seen))
        sums = {key: ranks.sum_(total) for key, total in self._sums.items()}
        if may_differ:
            _require_finite(sums["total", 0])
            diagnostics.check_same_samples(seen, sums["total", 0], self.cells, self.scaling)
        grams = {mode: sums["gram", mode].div_(self._observations(seen, mode)) for mode in self.modes}
        if self.passes_done == 1:
            self.dependent = tuple(
                mode
                for mode in self.dependent
                if diagnostics.check_rank(sums.get(("centred", mode), grams[mode]), self.cells, mode)
            )
        if len(grams) == len(self.shape):
            total, squares = sums["energy", 0].tolist()
            self._weigh_modes(list(grams.values()), seen * (squares / total) / total)
        if self.whiten:
            self.rescalings = {mode: self._rescaling(gram, mode) for mode, gram in grams.items()}
        self.grams = {mode: self._rescaled(gram, mode) for mode, gram in grams.items()}

    def _weigh_modes(self, grams: list[Tensor], unevenness: float) -> None:
        freedom = self.freedom / whitening.amplitude_inflation(unevenness, grams, self.whiteners)
        if self.whiten and self.passes_done < whitening.PASSES:
            self.whiteners = whitening.refit_whiteners(grams, self.whiteners, freedom)
        else:
            self.effective_sizes = dict(enumerate(whitening.effective_sizes(grams, self.whiteners, freedom)))

    def _rescaling(self, gram: Tensor, mode: int) -> Tensor:
        if self.scale == "standardize":
            return node_scales(gram).reciprocal()
        if mode not in self.grams:
            return torch.ones_like(gram[0])
        return (self.grams[mode].trace() / gram.trace()).sqrt().repeat(len(gram))

    def _rescaled(self, gram: Tensor, mode: int) -> Tensor:
        factors = self.rescalings.get(mode)
        return gram if factors is None else gram * factors.outer(factors)

    def _shows_rank(self, count: int, mode: int) -> bool:
        """With fewer observations than nodes, every Gram matrix is singular and its rank says nothing."""
        return self._observations(count - 1, mode) >= self.shape[mode]

    def _observations(self, samples: int, mode: int) -> int:
        return samples * math.prod(self.shape) // self.shape[mode]

    @property
    def _matrices(self) -> list[Tensor]:
        return [whitener.matrix for whitener in self.whiteners]

    def _stack(self, scaled: Tensor, mode: int) -> Tensor:
        return unfold(multiply_others(scaled, self._matrices, mode), mode)

    def _accumulate(self, key: tuple[str, int], value: Tensor) -> None:
        self._sums[key] = self._sums[key].add_(value) if key in self._sums else value

    def _accumulate_product(self, key: tuple[str, int], stacked: Tensor) -> None:
        if key in self._sums:
            self._sums[key].addmm_(stacked, stacked.T)
        else:
            self._sums[key] = stacked @ stacked.T


class NonFiniteError(ValueError):
    """Raised from the moments, for a caller that has the samples to say where."""


def _require_finite(moment: Tensor) -> None:
    if not math.isfinite(moment.sum().item()):
        raise NonFiniteError("the data hold NaN, infinity or values too large to square")


def summarise(x: Tensor, summary: Summary, ranks: Ranks = ALONE) -> Summary:
    """Run every pass of an empty ``summary`` over samples that are at hand."""
    while not summary.complete:
        for chunk in split_samples(x.detach()):
            summary.update(chunk)
        try:
            summary.finish_pass(ranks, may_differ=False)
        except NonFiniteError:
            check_finite(x, summary.names)
            raise
    return summary
