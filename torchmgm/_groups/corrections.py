"""Which pairs differ, once their number is allowed for."""

import numpy as np
import torch
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchmgm._base.progress import Progress
from torchmgm._groups.design import Design
from torchmgm._groups.estimates import node_count, square
from torchmgm._storage.groups import ModeDifference

CORRECTIONS = ("fdr", "max", "nbs")

_BINS_PER_UNIT, _LARGEST = 1024, 64.0  # of |t|
_TIE = 1 - 1e-4  # a shuffle that repeats the true labels must count as reaching them, despite rounding


def compare_pairs(
    values: Tensor, design: Design, correction: str, threshold: float, permutations: int, seed: int
) -> ModeDifference:
    """Compare ``(units, pairs)`` values.

    The pairs' studentised statistics share one null distribution, so pooling their shuffles gives p-values as small
    as thousands of pairs need, with the data's own tails instead of Student's.
    """
    counts = torch.zeros(int(_BINS_PER_UNIT * _LARGEST) + 1, dtype=torch.int64)
    maxima, energies, extents, observed = [], [], [], None
    with Progress("permutations", permutations + 1) as progress:
        for t in design.shuffled(values, permutations, seed):
            observed = t[0].clone() if observed is None else observed
            maxima.append(t.amax(1))
            energies.append(torch.linalg.vector_norm(t, dim=1))
            if correction == "nbs":
                extents.append(component_sizes(t > threshold)[1])
            counts += torch.bincount(_bins(t).flatten(), minlength=len(counts))
            for _ in t:
                progress.advance()
    assert observed is not None
    pvalues = counts.flip(0).cumsum(0).flip(0)[_bins(observed * _TIE)].double() / counts.sum()
    largest, energy = torch.cat(maxima), torch.cat(energies)
    if correction == "fdr":
        adjusted = torch.from_numpy(stats.false_discovery_control(pvalues.numpy()).reshape(-1))
    elif correction == "max":
        adjusted = _share_reaching(largest, observed)
    else:
        above, sizes = observed > threshold, torch.zeros(len(observed), dtype=torch.int64)
        sizes[above] = component_sizes(above[None])[0]
        adjusted = _share_reaching(torch.cat(extents), sizes)
    # One strong difference shows in the maximum, and many weak ones in the sum of squares. The better one counts.
    rarity = 1 / torch.minimum(_share_reaching(largest, largest), _share_reaching(energy, energy))
    effect, error = design.fit(values)
    return ModeDifference(
        square(effect, 0),
        square(error, 0),
        design.freedom,
        square(pvalues, 1),
        square(adjusted, 1),
        _share_reaching(rarity, rarity[:1]).item(),
    )


def component_sizes(edges: Tensor) -> tuple[Tensor, Tensor]:
    """For ``(graphs, pairs)`` bool: the edges in each edge's component, and in each graph's largest.

    All the graphs are laid side by side as one, which takes a single search.
    """
    nodes = node_count(edges.shape[1])
    graph, pair = np.divmod(np.flatnonzero(edges.numpy()), edges.shape[1])
    first, second = (graph * nodes + end[pair] for end in np.triu_indices(nodes, 1))
    joined = sparse.coo_array((np.ones(len(pair), bool), (first, second)), shape=(len(edges) * nodes,) * 2)
    count, labels = connected_components(joined, directed=False)
    sizes = np.bincount(labels[first], minlength=count)
    return torch.from_numpy(sizes[labels[first]]), torch.from_numpy(sizes[labels].reshape(-1, nodes).max(1))


def _bins(t: Tensor) -> Tensor:
    return t.clamp(max=_LARGEST).mul_(_BINS_PER_UNIT).int()


def _share_reaching(null: Tensor, observed: Tensor) -> Tensor:
    below = torch.searchsorted(null.double().sort().values, observed.double() * _TIE)
    return (len(null) - below).double() / len(null)
