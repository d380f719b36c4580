"""Signs in the data that a graph would not mean what it seems to."""

import hashlib
import math
from collections import defaultdict

from torch import Tensor

from torchmgm._base.matrices import numerical_rank
from torchmgm._base.ranks import Ranks
from torchmgm._base.validation import Names, describe_cell, mode_label, shorten
from torchmgm._base.warnings import warn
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
        if nodes := _constant_nodes(constant, mode).nonzero()[:, 0].tolist():
            unexplained.movedim(mode, 0)[nodes] = False
            listed = shorten(names[mode][node] if names else node for node in nodes)
            warn(f"constant across samples, and so left without edges: {mode_label(mode)} {listed}")
    if cells.count > 1 and (found := unexplained.nonzero().tolist()):
        listed = shorten((f"({describe_cell(cell, names)})" for cell in found), limit=4)
        warn(f"constant across samples, and so treated as zero: the cells {listed}")


def _constant_nodes(constant: Tensor, mode: int) -> Tensor:
    return unfold(constant[None], mode).all(1)


def check_rank(gram: Tensor, cells: CellMoments, mode: int) -> bool:
    """Whether the nodes that vary are linearly dependent, with a warning if so."""
    varying = ~_constant_nodes(cells.constant, mode)
    gram = gram[varying][:, varying]
    rank = numerical_rank(gram)
    if rank < len(gram):
        warn(
            f"the {mode_label(mode)} nodes are linearly dependent (rank {rank} of {len(gram)}), as after an average "
            "reference, removed ICA components or a sharp filter. Conditional independence is ill-defined "
            "among them, so some edges may reflect the preprocessing."
        )
    return rank < len(gram)


def check_same_samples(count: int, scaled_total: Tensor, cells: CellMoments, scaling: Scaling) -> None:
    """Warn if a later pass over the data met other samples than the first did."""
    if count == 0:
        raise ValueError("a later pass over the data found no samples: the loader must be iterable more than once")
    drift = (scaled_total / count - scaling(cells.mean)).abs()
    allowed = (1e-6 * cells.variance.sqrt() + 1e-12 * cells.mean.abs()) * scaling.factor
    if count != cells.count or (drift > allowed).any():
        warn(
            f"two passes over the data met different samples ({cells.count}, then {count}), so the graph is "
            "not exactly that of either. Random sampling, augmentation or limit_train_batches can cause this."
        )


def check_ranks_differ(local: CellMoments, ranks: Ranks) -> None:
    """Warn if two ranks read the same samples, as from a stream that nothing divides between them."""
    if ranks.size == 1:
        return
    marks = ranks.gather(f"{local.count} {local.mean.norm():.9g} {local.squares.sum():.9g}" if local.count else "")
    if len({mark for mark in marks if mark}) < sum(map(bool, marks)):
        warn("several ranks read the same samples, which then count more than once: give each rank its own part")


def check_repeats(x: Tensor) -> None:
    """Warn of samples that are exact copies, which overstate the evidence for every edge."""
    middle = x[(slice(None), *(slice(size // 2, size // 2 + 4) for size in x.shape[1:]))]
    keys, group, counts = middle.double().flatten(1).sum(1).unique(return_inverse=True, return_counts=True)
    if len(keys) == len(x):
        return
    copies = defaultdict(list)
    for index in (counts[group] > 1).nonzero()[:, 0].tolist():
        copies[hashlib.sha256(x[index].detach().double().cpu().numpy().tobytes()).digest()].append(index)
    if repeated := [" = ".join(map(str, same[:4])) for same in copies.values() if len(same) > 1]:
        warn(f"some samples are exactly repeated, but count as independent: {shorten(repeated)}")
