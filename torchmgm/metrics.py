"""Comparing a graph with the truth, and describing one. Graphs are ``(p, p)`` adjacency matrices."""

import itertools
import math
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmgm._base.rules import pair_count
from torchmgm._base.validation import check_number
from torchmgm._base.warnings import SelectionWarning, warn
from torchmgm._estimate.paths import PenaltyPath

__all__ = ["Recovery", "connectivity", "f1", "partial_auc", "recovery", "roc", "scalp_side"]


@dataclass(frozen=True)
class Recovery:
    """Rates over node pairs.

    Attributes:
        tpr: the share of true edges found; NaN if there are none.
        fpr: the share of absent edges claimed; NaN if there are none.
        fdp: the share of claimed edges that are false; 0 if none is claimed.
        f1: 1 if both graphs are empty.
    """

    tpr: float
    fpr: float
    fdp: float
    f1: float


def recovery(estimate: Any, truth: Any) -> Recovery:
    claimed, real = _edges(estimate, "the estimate"), _edges(truth, "the truth")
    if claimed.shape != real.shape:
        raise ValueError(f"the estimate has {len(claimed)} nodes, but the truth has {len(real)}")
    hits, claims, edges = (int(np.count_nonzero(each)) // 2 for each in (claimed & real, claimed, real))
    absent = pair_count(len(real)) - edges
    return Recovery(
        tpr=hits / edges if edges else math.nan,
        fpr=(claims - hits) / absent if absent else math.nan,
        fdp=(claims - hits) / max(claims, 1),
        f1=2 * hits / (claims + edges) if claims + edges else 1.0,
    )


def f1(estimate: Any, truth: Any) -> float:
    return recovery(estimate, truth).f1


def roc(graphs: PenaltyPath | Iterable[Any], truth: Any, rule: str = "and") -> tuple[Tensor, Tensor]:
    """The false and true positive rates of each graph of a path, or of any run of adjacency matrices."""
    each = (graphs.adjacency(i, rule) for i in range(len(graphs))) if isinstance(graphs, PenaltyPath) else graphs
    rates = [recovery(graph, truth) for graph in each]
    fpr, tpr = torch.tensor([[rate.fpr for rate in rates], [rate.tpr for rate in rates]], dtype=torch.float64)
    return fpr, tpr


def partial_auc(fpr: Any, tpr: Any, max_fpr: float = 0.15) -> float:
    """The area under the ROC curve up to ``max_fpr``, divided by it. The curve runs from (0, 0) to (1, 1)."""
    limit = check_number("max_fpr", max_fpr, positive=True, at_most=1)
    points = np.array(sorted([(0.0, 0.0), *zip(map(float, fpr), map(float, tpr), strict=True), (1.0, 1.0)]))
    if np.isnan(points).any():
        return math.nan
    if points[-2, 0] < limit and points[-2, 1] < 1:
        warn(
            f"the ROC curve stops at a false positive rate of {points[-2, 0]:.3g}, so the area up to {limit:g} is "
            "understated: use smaller penalties",
            SelectionWarning,
        )
    x, y = np.vstack([points[points[:, 0] <= limit], (limit, np.interp(limit, points[:, 0], points[:, 1]))]).T
    return float(np.diff(x) @ (y[1:] + y[:-1]) / 2 / limit)


def connectivity(adjacency: Any, groups: Sequence[Hashable]) -> dict[tuple[Any, Any], float]:
    """The share of possible edges present within and between groups, where ``groups[a]`` is node a's.

    Both orders of a pair of groups are keys. A group of one node has NaN within itself.
    """
    edges = _edges(adjacency, "the adjacency matrix")
    labels = groups.tolist() if hasattr(groups, "tolist") else list(groups)
    if len(labels) != len(edges):
        raise ValueError(f"got {len(labels)} group labels for {len(edges)} nodes")
    members = {group: [node for node, own in enumerate(labels) if own == group] for group in dict.fromkeys(labels)}
    shares = {}
    for first, second in itertools.product(members, repeat=2):
        possible = len(members[first]) * (len(members[second]) - (first == second))
        present = int(edges[np.ix_(members[first], members[second])].sum())
        shares[first, second] = present / possible if possible else math.nan
    return shares


def scalp_side(name: object) -> str:
    """``"left"`` for an odd-numbered electrode, ``"right"`` for an even one, and ``"middle"`` for any other.

    A derivation such as ``"EEG C3-M2"`` is on the side of its first electrode.
    """
    number = re.search(r"[a-z](\d+)h?$", str(name).partition("-")[0].strip().rstrip(".").lower())
    return "middle" if number is None else "left" if int(number[1]) % 2 else "right"


def _edges(adjacency: Any, what: str) -> np.ndarray:
    """Nonzero entries off the diagonal are edges, so a precision matrix serves too."""
    matrix = (adjacency != 0).cpu().numpy() if isinstance(adjacency, Tensor) else np.asarray(adjacency) != 0
    if matrix.ndim != 2 or not np.array_equal(matrix, matrix.T):
        raise ValueError(f"{what} must be a square matrix with a symmetric pattern; its shape is {matrix.shape}")
    np.fill_diagonal(matrix, False)
    return matrix
