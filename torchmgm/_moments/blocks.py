"""A Gram matrix summed over blocks of time, whose disagreement says how many observations it is worth.

The blocks are replicates, whatever ties the points within one together: memory that a filter has left,
bursts, or columns that are no series at all.
"""

import math

import torch
from torch import Tensor

from torchmgm._base.matrices import pairs
from torchmgm._base.ranks import Ranks
from torchmgm._moments.arithmetic import outer_products
from torchmgm._moments.scaling import unfold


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
        (nodes, points), sums = blocks.shape[1:], self._sums.flatten(1)
        grams = outer_products(blocks) if nodes <= points else None
        if grams is None:
            seen = outer_products(self._residuals @ blocks)
        else:
            seen = (grams @ self._residuals.mH).mH @ self._residuals.mH
        energies = seen.diagonal(dim1=1, dim2=2).real.sum(1)
        weights = (self._ceiling * points / energies).clamp(max=1)
        energies, seen = energies * weights, seen.flatten(1)
        if grams is None:
            stacked = unfold(blocks * weights.sqrt()[:, None, None], 0)
            self._sums[0].addmm_(stacked, stacked.mH)
        else:
            sums[0].addmv_(grams.flatten(1).T, weights.to(grams.dtype))
        # On their real views, complex sums take real weights, and the two parts' squares stay apart until the end.
        sums, seen = (torch.view_as_real(each).flatten(1) if each.is_complex() else each for each in (sums, seen))
        sums[1].addmv_(seen.T, weights)
        sums[2].addmv_(seen.T, weights * energies)
        sums[3].addmv_(seen.square_().T, weights**2)
        self._totals += torch.stack([weights * points, energies**2, energies.sign()]).sum(1)
        return weights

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
        squared = squared.real + squared.imag if total.is_complex() else squared
        spread = squared - 2 * (by_energy * total.conj()).real / energy + energies / energy**2 * signal
        variances = (spread / (scale + signal * (2 - parts)) / max(freedom, 1e-9)).where(scale > 0, 0.0)
        live, noise = pairs(scale > 0), 2 / parts / max(blocks * unshared - 1, 1)
        size, nulls = _size_of_nulls(pairs(variances)[live], pairs(signal / scale)[live], expected, noise)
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
