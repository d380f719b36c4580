"""Signs in the data that a graph would not mean what it seems to."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmgm._base import copies
from torchmgm._base.nulls import numerical_rank
from torchmgm._base.ranks import Ranks
from torchmgm._base.validation import Names, describe_cell, mode_label, shorten
from torchmgm._base.warnings import warn
from torchmgm._moments.plan import Plan
from torchmgm._moments.scaling import CellMoments, Scaling, unfold


class NonFiniteError(ValueError):
    """Raised from the moments, for a caller that has the samples to say where."""


def require_finite(moment: Tensor) -> None:
    if not math.isfinite(moment.sum().item()):
        raise NonFiniteError("the data hold NaN, infinity or values too large to square")


def check_variation(cells: CellMoments, names: Names | None, *, warn_of_cells: bool) -> None:
    """Name the constant nodes, then the constant cells that those do not explain."""
    constant = cells.constant
    if not constant.any():
        return
    if constant.all():
        raise ValueError(f"every cell is constant across the {cells.count} samples, so there is no graph to learn")
    if not warn_of_cells:
        return
    unexplained = constant.clone()
    for mode in range(constant.ndim):
        nodes = constant_nodes(constant, mode)
        unexplained.movedim(mode, 0)[nodes] = False
        name_constant_nodes(nodes, mode, names, "across samples")
    if cells.count > 1 and (found := unexplained.nonzero().tolist()):
        listed = shorten((f"({describe_cell(cell, names)})" for cell in found), limit=4)
        warn(f"constant across samples, and so treated as zero: the cells {listed}")


def require_variation(variation: Tensor, count: int, where: str) -> None:
    if not variation.any():
        across = "" if count == 1 else f" or across the {count} samples"
        raise ValueError(f"every cell is constant {where}{across}, so there is no graph to learn")


def name_constant_nodes(constant: Tensor, mode: int, names: Names | None, where: str) -> None:
    if nodes := constant.nonzero()[:, 0].tolist():
        listed = shorten(names[mode][node] if names else node for node in nodes)
        warn(f"constant {where}, and so left without edges: {mode_label(mode)} {listed}")


def constant_nodes(constant: Tensor, mode: int) -> Tensor:
    return unfold(constant[None], mode).all(1)


def check_rank(gram: Tensor, varying: Tensor, mode: int, plan: Plan) -> bool:
    """Whether the nodes that vary are linearly dependent, with a warning unless that will be modelled."""
    gram = gram[varying][:, varying]
    rank = numerical_rank(gram)
    if rank < len(gram) and mode not in plan.modelled:
        warn(
            f"the {mode_label(mode)} nodes are linearly dependent (rank {rank} of {len(gram)}), as after an average "
            "reference, removed ICA components or a sharp filter. Conditional independence is ill-defined "
            "among them, so some edges may reflect the preprocessing."
        )
    return rank < len(gram)


def check_same_samples(count: int, scaled_total: Tensor, cells: CellMoments, scaling: Scaling) -> None:
    """Warn if a later pass over the data met other samples than the first did."""
    drift = (scaled_total / max(count, 1) - (cells.mean - scaling.offset) * scaling.factor).abs()
    allowed = (1e-6 * cells.variance.sqrt() + 1e-12 * cells.mean.abs()) * scaling.factor
    check_same_count(count, cells.count, drifted=bool((drift > allowed).any()))


def check_same_count(count: int, first: int, *, drifted: bool = False) -> None:
    if count == 0:
        raise ValueError("a later pass over the data found no samples: the loader must be iterable more than once")
    if count != first or drifted:
        warn(
            f"two passes over the data met different samples ({first}, then {count}), so the graph is "
            "not exactly that of either. Random sampling, augmentation or limit_train_batches can cause this."
        )


def check_ranks_differ(count: int, sums: Sequence[Tensor], ranks: Ranks) -> None:
    """Warn if two ranks read the same samples, as from a stream that nothing divides between them."""
    if ranks.size == 1:
        return
    marks = ranks.gather(" ".join([str(count), *(f"{each.norm():.9g}" for each in sums)]) if count else "")
    if len({mark for mark in marks if mark}) < sum(map(bool, marks)):
        warn("several ranks read the same samples, which then count more than once: give each rank its own part")


def check_repeats(x: Tensor | Sequence[Tensor], *, overlapping: bool = False) -> None:
    """Warn of data that count twice, which overstates the evidence for every edge. A source may know of overlaps."""
    if repeated := [" = ".join(map(str, same[:4])) for same in _exact_copies(x)]:
        warn(f"some samples are exactly repeated, but count as independent: {shorten(repeated)}")
    elif len(x) > 1 and (overlapping or copies.any_overlap(x)):
        warn(
            "the samples overlap in time, but count as independent, so edges will be found that are not there: "
            "cut them so that they do not overlap, or pass the whole recording"
        )
    elif near := [f"{first} and {second}" for first, second in copies.near_copies(x)]:
        warn(
            f"some samples are nearly copies of each other, but count as independent: {shorten(near)}. If they are "
            "one recording that was processed in two ways, or a run and its concatenation, keep only one"
        )


def _exact_copies(x: Tensor | Sequence[Tensor]) -> list[list[int]]:
    if isinstance(x, Tensor):
        middles = x[(slice(None), *_middle(x.shape[1:]))].double().flatten(1).sum(1)
    else:
        middles = torch.stack([run[_middle(run.shape)].double().sum() for run in x])
    keys, group, counts = middles.unique(return_inverse=True, return_counts=True)
    if len(keys) == len(x):
        return []
    having = defaultdict(list)
    for index in (counts[group] > 1).nonzero()[:, 0].tolist():
        having[hashlib.sha256(x[index].detach().double().cpu().numpy().tobytes()).digest()].append(index)
    return [same for same in having.values() if len(same) > 1]


def _middle(shape: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(size // 2, size // 2 + 4) for size in shape)
