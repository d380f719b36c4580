"""Which pairs differ, once their number is allowed for."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchmgm._base.progress import Progress
from torchmgm._groups.design import Design
from torchmgm._groups.estimates import node_count

CORRECTIONS = ("fdr", "max", "nbs")

_BINS_PER_UNIT, _LARGEST = 1024, 64  # of |t|
_TIE = 1 - 1e-4  # a shuffle that repeats the true labels must count as reaching them, despite rounding


@dataclass(frozen=True)
class Shuffles:
    """What the shuffles showed. The true labels count as the first of them.

    Attributes:
        observed: ``(pairs,)``, ``|t|`` under the true labels.
        counts: a histogram of ``|t|`` over all shuffles and pairs.
        maxima, energies, extents: each shuffle's largest ``|t|``, the norm of all, and its largest component.
    """

    observed: Tensor
    counts: Tensor
    maxima: Tensor
    energies: Tensor
    extents: Tensor
    threshold: float | None

    @classmethod
    def of(cls, values: Tensor, design: Design, threshold: float | None, count: int, seed: int) -> "Shuffles":
        """Components are sought only if there is a ``threshold``."""
        counts, observed, summaries = torch.zeros(_BINS_PER_UNIT * _LARGEST + 1, dtype=torch.int64), None, []
        with Progress("permutations", count + 1) as progress:
            for t in design.shuffled(values, count, seed):
                observed = t[0].clone() if observed is None else observed
                extents = component_sizes(t > threshold)[1] if threshold else counts[:0].clone()
                summaries.append((t.amax(1), torch.linalg.vector_norm(t, dim=1), extents))
                counts += torch.bincount(_bins(t).flatten(), minlength=len(counts))
                for _ in range(len(t)):
                    progress.advance()
        assert observed is not None
        maxima, energies, extents = map(torch.cat, zip(*summaries, strict=True))
        return cls(observed, counts, maxima, energies, extents, threshold)

    def pvalues(self) -> Tensor:
        """The pairs' studentised statistics share one null distribution. Pooling them gives p-values as small as
        thousands of pairs need, with the data's own tails instead of Student's.
        """
        return self.counts.flip(0).cumsum(0).flip(0)[_bins(self.observed * _TIE)].double() / self.counts.sum()

    def adjusted(self, correction: str) -> Tensor:
        if correction == "fdr":
            return torch.tensor(stats.false_discovery_control(self.pvalues().numpy())).reshape(-1)
        if correction == "max":
            return _share_reaching(self.maxima, self.observed)
        assert self.threshold is not None
        above, sizes = self.observed > self.threshold, torch.zeros_like(self.observed, dtype=torch.int64)
        sizes[above] = component_sizes(above[None])[0]
        return _share_reaching(self.extents, sizes)

    def overall(self) -> float:
        """One strong difference shows in the maximum, and many weak ones in the norm. The rarer of the two counts."""
        rarity = 1 / torch.minimum(*(_share_reaching(each, each) for each in (self.maxima, self.energies)))
        return _share_reaching(rarity, rarity[:1]).item()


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
