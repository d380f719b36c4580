"""Choosing λ by resampling whole samples: cross-validation and StARS."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchmgm._base import rules
from torchmgm._base.progress import Progress
from torchmgm._base.validation import split_samples
from torchmgm._tuning.record import Selection, warn_at_grid_end
from torchmgm._tuning.solver import Solver


def by_cross_validation(
    solver: Solver,
    grids: dict[int, Tensor],
    folds: int | Sequence[int | str],
    seed: int,
    *,
    per_node: bool,
    one_se: bool,
) -> dict[int, Selection]:
    """The smallest held-out loss, or the largest penalty within one standard error of it."""
    labels = _fold_labels(solver, folds, seed)
    count = int(labels.max()) + 1
    _require_enough(solver, len(labels) - int(labels.bincount().max()), "cross-validation")
    losses: dict[int, list[Tensor]] = {mode: [] for mode in grids}
    with Progress("folds", count) as progress:
        for fold in range(count):
            training = solver.refitted(labels != fold)
            held_out = solver.samples[(labels == fold).to(solver.samples.device)].detach()
            for mode, lams in grids.items():
                solutions, gram = training.trace(mode, lams), training.moments.transform.gram_of(held_out, mode)
                steps = [training.held_out_loss(solutions, step, gram) for step in range(len(lams))]
                losses[mode].append(torch.stack(steps).cpu())
            progress.advance()

    selections = {}
    for mode, lams in grids.items():
        by_fold = torch.stack(losses[mode]) if per_node else torch.stack(losses[mode]).mean(-1)
        scores, errors = by_fold.mean(0), by_fold.std(0) / math.sqrt(count)
        best = scores.argmin(0)
        if one_se:
            best = (scores <= (scores + errors).gather(0, best[None])).byte().argmax(0)
        warn_at_grid_end(best, lams, mode, "cross-validation")
        selections[mode] = Selection(lams[best], lams, scores, errors, labels)
    return selections


def by_stars(
    solver: Solver, grids: dict[int, Tensor], subsamples: int, instability: float, rule: str, seed: int
) -> dict[int, Selection]:
    """The densest graph before subsamples first disagree by more than ``instability`` (Liu et al. 2010)."""
    order, rng = _canonical_order(solver), np.random.default_rng(seed)
    size = min(int(0.8 * len(order)), int(10 * math.sqrt(len(order))))
    _require_enough(solver, size, "StARS")
    shape, device = solver.moments.plan.shape, solver.samples.device
    votes = {
        mode: torch.zeros(len(lams), shape[mode], shape[mode], dtype=torch.int32, device=device)
        for mode, lams in grids.items()
    }
    with Progress("subsamples", subsamples) as progress:
        for _ in range(subsamples):
            part = solver.refitted(order[rng.permutation(len(order))[:size]])
            for mode, lams in grids.items():
                solutions = part.trace(mode, lams)
                for step in range(len(lams)):
                    votes[mode][step] += rules.adjacency(solutions.support(step), rule)
            progress.advance()

    selections = {}
    for mode, lams in grids.items():
        # Two subsamples disagree on a pair with chance 2θ(1 − θ); the full matrix counts each pair twice.
        disagreements = torch.stack([(each * (subsamples - each)).sum() for each in votes[mode]]).double().cpu()
        scores = disagreements / subsamples**2 / max(rules.pair_count(shape[mode]), 1)
        best = ((scores.cummax(0).values <= instability).sum() - 1).clamp(min=0)
        warn_at_grid_end(best, lams, mode, "StARS")
        selections[mode] = Selection(lams[best], lams, scores)
    return selections


def _canonical_order(solver: Solver) -> Tensor:
    """The samples by their scaled norm, so that splits do not depend on shuffling, batching or ranks."""
    scaling = solver.moments.transform.scaling
    norms = [scaling(chunk).flatten(1).norm(dim=1) for chunk in split_samples(solver.samples.detach())]
    return torch.cat(norms).argsort(stable=True).cpu()


def _fold_labels(solver: Solver, folds: int | Sequence[int | str], seed: int) -> Tensor:
    samples = len(solver.samples)
    if isinstance(folds, int):
        if folds > samples:
            raise ValueError(f"folds={folds} needs at least {folds} samples, got {samples}")
        dealt = torch.from_numpy(np.random.default_rng(seed).permutation(samples) % folds)
        return torch.empty_like(dealt).index_put_((_canonical_order(solver),), dealt)
    if len(folds) != samples or len(set(folds)) < 2:
        raise ValueError(f"folds must give each of the {samples} samples one of at least two labels")
    return torch.from_numpy(np.unique(folds, return_inverse=True)[1])


def _require_enough(solver: Solver, size: int, criterion: str) -> None:
    if size < (1 if solver.moments.plan.scale == "none" else 2):
        raise ValueError(
            f"too few samples for {criterion}: it would learn the scaling from {size} of {len(solver.samples)}"
        )
