"""A Gram matrix summed over blocks of time, whose disagreement says how many observations it is worth.

The blocks are replicates, whatever ties the points within one together: memory that a filter has left,
bursts, or columns that are no series at all.
"""

import math

import torch
from torch import Tensor

from torchmgm._base.ranks import Ranks


class BlockProducts:
    """``metric`` decorrelates the nodes, so that a few strong sources do not speak for all.

    With a ``floor``, each block is weighted down to unit power in that metric, unless it is weaker
    than the floor. One weight for all nodes keeps their null directions exact.
    """

    def __init__(self, metric: Tensor, floor: float | None = None) -> None:
        self._metric, self._floor = metric, floor
        self._sums = metric.new_zeros(3, *metric.shape)  # of the Gram matrices; decorrelated; and times their energy
        self._totals = metric.new_zeros(4)  # weighted points, squared energies, squared pairs, blocks

    def update(self, blocks: Tensor, grams: Tensor | None = None) -> Tensor:
        """Take in ``(b, p, m)`` blocks, and return their ``(b,)`` weights."""
        metric, (nodes, points) = self._metric, blocks.shape[1:]
        grams = blocks @ blocks.mT if grams is None else grams
        if nodes <= points:
            seen = metric @ grams @ metric.T
        else:
            decorrelated = metric @ blocks
            seen = decorrelated @ decorrelated.mT
        diagonals = seen.diagonal(dim1=1, dim2=2)
        energies = diagonals.sum(1)
        weights = torch.ones_like(energies) if self._floor is None else 1 / (energies / points).clamp(min=self._floor)
        pairs = torch.linalg.vector_norm(seen, dim=(1, 2)).square() - diagonals.square().sum(1)
        energies = energies * weights
        self._sums[0] += torch.tensordot(weights, grams, 1)
        self._sums[1:] += torch.tensordot(torch.stack([weights, weights * energies]), seen, 1)
        self._totals += torch.stack([weights * points, energies**2, pairs * weights**2, energies.sign()]).sum(1)
        return weights

    def gram(self) -> Tensor:
        return self._sums[0] / self._totals[0]

    @property
    def weighted_points(self) -> Tensor:
        return self._totals[0]

    def share(self, ranks: Ranks) -> None:
        ranks.sum_(self._sums)
        ranks.sum_(self._totals)

    def effective_size(self, expected: float, unshared: float = 1.0) -> float:
        """``expected``, less as far as the blocks clearly disagree by more than that many observations would.

        ``unshared`` is the share of the samples' freedom that centring across them has left.
        """
        _, total, by_energy = self._sums
        _, energies, pairs, blocks = self._totals.tolist()
        energy, diagonal = total.trace().item(), total.diagonal()
        if not energy > 0:
            return expected
        total_pairs = _pair_products(total, total)
        spread = pairs - 2 * _pair_products(by_energy, total) / energy + energies * total_pairs / energy**2
        freedom = unshared - energies / energy**2
        variance_of_one = energy**2 - diagonal.square().sum().item() + total_pairs
        directions = energy**2 / total.square().sum().item()
        replicates = (blocks * unshared - 1) * directions * (directions - 1) / 2
        if min(freedom, variance_of_one, replicates) <= 1e-9:
            return expected
        excess = expected * spread / freedom / variance_of_one - 1
        # An excess within the noise of its own estimate is dropped, and a large one kept whole.
        return expected / (1 + math.sqrt(max(max(excess, 0) ** 2 - 2 / replicates, 0)))


def _pair_products(first: Tensor, second: Tensor) -> float:
    return ((first * second).sum() - first.diagonal() @ second.diagonal()).item()
