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


class BlockProducts:
    """``residuals`` takes from each node what the others predict: edge tests see the noise of what is left.

    With a ``ceiling``, a block whose residuals have more power is weighted down to it. One weight
    for all nodes keeps their null directions exact.
    """

    def __init__(self, residuals: Tensor, ceiling: float | None = None) -> None:
        self._residuals, self._ceiling = residuals, ceiling
        # Of the Gram matrices; of the residuals' Gram matrices; of those times their energy; and of their squares.
        self._sums = residuals.new_zeros(4, *residuals.shape)
        self._totals = residuals.new_zeros(3)  # weighted points, squared energies, blocks

    def update(self, blocks: Tensor) -> Tensor:
        """Take in ``(b, p, m)`` blocks, and return their ``(b,)`` weights."""
        (nodes, points), grams = blocks.shape[1:], outer_products(blocks)
        if nodes <= points:
            seen = (grams @ self._residuals.T).mT @ self._residuals.T
        else:
            seen = outer_products(self._residuals @ blocks)
        energies = seen.diagonal(dim1=1, dim2=2).sum(1)
        weights = torch.ones_like(energies)
        if self._ceiling is not None:
            weights = (self._ceiling * points / energies).clamp(max=1)
        energies, sums, seen = energies * weights, self._sums.flatten(1), seen.flatten(1)
        sums[0].addmv_(grams.flatten(1).T, weights)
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

    def effective_size(self, expected: float, unshared: float = 1.0) -> float:
        """``expected``, less as far as the blocks clearly disagree by more than that many observations would.

        Only pairs that look null count, for an edge may well differ from block to block. ``unshared``
        is the share of the samples' freedom that centring across them has left.
        """
        _, total, by_energy, squared = self._sums
        _, energies, blocks = self._totals.tolist()
        energy, powers = total.trace().item(), total.diagonal()
        live = pairs(powers.outer(powers) > 0)
        if not live.any() or (freedom := unshared - energies / energy**2) <= 1e-9:
            return expected
        spread = pairs(squared - 2 * by_energy * total / energy + energies / energy**2 * total**2)[live]
        scale, signal = pairs(powers.outer(powers))[live], pairs(total)[live] ** 2
        squares, variances, size = signal / scale, spread / (scale + signal) / freedom, expected
        for _ in range(2):
            null = squares <= max(squares.median().item(), 3**2 / size)
            excess = max(expected * variances[null].mean().item() - 1, 0)
            noise = 2 / (max(blocks * unshared - 1, 1) * int(null.sum()))
            # An excess within the noise of its own estimate is dropped, and a large one kept whole.
            size = expected / (1 + math.sqrt(max(excess**2 - noise, 0)))
        return size
