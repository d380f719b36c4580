"""A Gram matrix summed over blocks of time, whose disagreement says how many observations it is worth.

The blocks are replicates, whatever ties the points within one together: memory that a filter has left,
bursts, or columns that are no series at all.
"""

import math

import torch
from torch import Tensor

from torchmgm._base.matrices import pairs
from torchmgm._base.ranks import Ranks
from torchmgm._moments.arithmetic import add_weighted_, add_weighted_outer_, outer_products, squared_norms

_MOST_TAIL = 0.2  # beyond it, the unevenness is that of a few bursts, and its own estimate is poor


class BlockProducts:
    """``residuals`` takes from each node what the others predict: edge tests see the noise of what is left.

    A block whose residuals have more power than ``ceiling`` is weighted down to it. One weight
    for all nodes keeps their null directions exact.
    """

    def __init__(self, residuals: Tensor, ceiling: float = math.inf) -> None:
        self._residuals, self._ceiling = residuals, ceiling
        # Of the Gram matrices; of the residuals' Gram matrices; of those times their energy; and of their squares.
        self._sums = residuals.new_zeros(4, *residuals.shape)
        self._totals = residuals.real.new_zeros(3)  # weighted points, squared energies, blocks

    def update(self, blocks: Tensor) -> Tensor:
        """Take in ``(b, p, m)`` blocks, real or complex, and return their ``(b,)`` weights."""
        nodes, points = blocks.shape[1:]
        if nodes <= points and not blocks.is_complex():
            grams = outer_products(blocks)
            seen = (grams @ self._residuals.T).mT @ self._residuals.T
            weights, factors = self._weigh(seen.diagonal(dim1=1, dim2=2).sum(1), points)
            self._sums[0].view(-1).addmv_(grams.flatten(1).T, weights)
            add_weighted_(self._sums[1:], seen, factors)
            return weights
        # With few points in a block, it is cheaper to work on them than on its Gram matrix.
        fibres = blocks.mT.contiguous()
        left = fibres @ self._residuals.T
        weights, factors = self._weigh(squared_norms(left), points)
        self._sums[0].addmm_((fibres * weights[:, None, None]).flatten(0, 1).T, fibres.flatten(0, 1).conj())
        add_weighted_outer_(self._sums[1:], left, factors)
        return weights

    def _weigh(self, energies: Tensor, points: int) -> tuple[Tensor, Tensor]:
        """Each block's weight, and its ``(3, b)`` factors in the sums of the residuals."""
        weights = (self._ceiling * points / energies).clamp(max=1)
        energies = energies * weights
        self._totals += torch.stack([weights * points, energies**2, energies.sign()]).sum(1)
        return weights, torch.stack([weights, weights * energies, weights**2])

    def gram(self) -> Tensor:
        return self._sums[0] / self._totals[0]

    @property
    def weighted_points(self) -> Tensor:
        return self._totals[0]

    def absorb(self, other: "BlockProducts") -> None:
        self._sums += other._sums
        self._totals += other._totals

    def share(self, ranks: Ranks) -> None:
        ranks.sum_(self._sums)
        ranks.sum_(self._totals)

    def worth(self, expected: float, unshared: float = 1.0, shared: Tensor | None = None) -> tuple[float, Tensor]:
        """The effective size, and ``(p, p)`` factors of at least 1 by which some pairs are noisier than it says.

        The size is ``expected``, less as far as the blocks clearly disagree by more. Only pairs that
        look null count, for an edge may well differ from block to block. ``unshared`` is the share of
        the samples' freedom that centring across them has left, and ``shared`` the part of the sum
        of Gram matrices that is the same in all of them, and so will be taken off.
        """
        _, total, by_energy, squared = self._sums
        _, energies, blocks = self._totals.tolist()
        powers = total.diagonal().real
        energy, scale = powers.sum().item(), powers.outer(powers).fill_diagonal_(0)
        if not scale.any() or (freedom := unshared - energies / energy**2) <= 1e-9:
            return expected, torch.ones_like(scale)
        if shared is not None:
            freedom *= (1 - (self._residuals @ shared @ self._residuals.mH).trace().real.item() / energy) ** 2
        signal, parts = total.abs() ** 2, 1 + total.is_complex()
        spread = squared.real - 2 * (by_energy * total.conj()).real / energy + energies / energy**2 * signal
        variances = (spread / (scale + signal * (2 - parts)) / max(freedom, 1e-9)).where(scale > 0, 0.0)
        live, noise = pairs(scale > 0), 2 / parts / max(blocks * unshared - 1, 1)
        size, nulls = _size_of_nulls(pairs(variances)[live], pairs(signal / scale)[live], expected, noise)
        if not total.is_complex():  # a band's tests take each pair's own excess instead
            size /= _tail_inflation(nulls, noise)
        return size, _own_excess(variances, nulls, size, noise)


def _size_of_nulls(variances: Tensor, squares: Tensor, expected: float, noise: float) -> tuple[float, Tensor]:
    """With the null pairs' variances. ``noise`` is the relative variance of the estimate of each."""
    size = expected
    for _ in range(2):
        nulls = variances[squares <= max(squares.median().item(), 3**2 / size)]
        excess = max(expected * nulls.mean().item() - 1, 0)
        # An excess within the noise of its own estimate is dropped, and a large one kept whole.
        size = expected / (1 + math.sqrt(max(excess**2 - noise / len(nulls), 0)))
    return size, nulls


def _tail_inflation(nulls: Tensor, noise: float) -> float:
    """Pairs of unequal variance have more large scores than their mean variance says, and those make the edges."""
    unevenness = (nulls.square().mean() / nulls.mean().square()).nan_to_num(1).item() / (1 + noise) - 1
    return 1 + min(max(unevenness - 4 * noise / math.sqrt(len(nulls)), 0), _MOST_TAIL)


def _own_excess(variances: Tensor, nulls: Tensor, size: float, noise: float) -> Tensor:
    """Each pair keeps the share of its departure that is not noise, as two nodes with a rhythm of their own do."""
    mean, chance = nulls.mean(), noise * nulls.square().mean() / (1 + noise)
    real_share = (1 - chance / (nulls - mean).square().mean()).nan_to_num(0).clamp(0, 1)
    departure = variances - mean
    # One pair among many would not move that share, but it stands out by itself.
    own_share = (1 - 5**2 * noise * mean**2 / departure**2).nan_to_num(0).clamp(0, 1)
    return (size * (mean + own_share.maximum(real_share) * departure)).clamp(min=1)


def ceiling_of(powers: Tensor) -> float:
    """Well above the blocks that are neither flat nor full of artefacts."""
    live = powers[powers > 1e-20 * powers.max()]
    return 2 * live.quantile(0.25, interpolation="lower").item() if len(live) else 1.0
