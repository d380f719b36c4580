"""Each unit's own partial correlations, made so that units of different lengths can be compared.

A ridge λ on a Gram matrix of ``N`` observations acts like the larger ridge ``λ / (1 − df / N)`` on the true
covariance, where ``df`` counts the directions that it leaves free. So a study has one such effective ridge, and
each unit gets the λ that amounts to it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor

from torchmgm._base.matrices import pairs

# The share of its observations that a typical unit, and the shortest, may spend on free directions.
_TYPICAL_LEVERAGE, _MOST_LEVERAGE = 0.5, 0.7
_LEAST_RIDGE = 0.01
# Beside the median eigenvalue, one this small is what a reference or a removed component left behind.
_LOST, _NULL = 0.01, 1e-8


@dataclass(frozen=True)
class Spread:
    """A Gram matrix in correlation form, real or Hermitian, and the independent observations that it is worth."""

    correlation: Tensor
    size: float

    @classmethod
    def of(cls, gram: Tensor, size: float) -> "Spread":
        factors = unit_factors(gram)
        return cls((gram * factors.outer(factors)).cpu(), size)

    @property
    def null_directions(self) -> int:
        return int(_is_null(torch.linalg.eigvalsh(self.correlation), self.correlation).sum())


def unit_factors(gram: Tensor) -> Tensor:
    """``(p,)``: what gives each node a unit variance. A constant node gets zero."""
    variances = gram.diagonal().real
    return torch.where(variances > 0, variances.rsqrt(), 0.0)


@dataclass(frozen=True)
class Estimate:
    """``noise`` is each partial correlation's variance where there is no edge. ``spare`` is the share of the
    observations that is left to the residuals.
    """

    precision: Tensor
    partial: Tensor
    noise: Tensor
    spare: float

    def values(self, lagged: bool) -> Tensor:
        """What is compared, for each pair: the partial correlation, or a band's squared partial coherence.

        Noise adds to a square, and more so in a short recording, so its share is taken off.
        """
        if not self.partial.is_complex():
            return pairs(self.partial)
        squared = self.partial.abs().square()
        if lagged:
            across = self.partial.imag.square()
            return pairs(across - self.noise / 2 * (1 - squared) * (1 - 4 * across))
        return pairs(squared - self.noise * (1 - squared).square())

    def changes(self, gram: Tensor, lagged: bool) -> Tensor:
        """How ``values`` moves, to first order, when ``gram`` is added to the matrix that was inverted."""
        factors = unit_factors(self.precision)
        moved = (self.precision @ gram @ self.precision) * factors.outer(factors)
        own = moved.diagonal().real
        change = moved + self.partial * (own[:, None] + own) / 2
        if not change.is_complex():
            return pairs(change)
        return pairs(2 * (self.partial.imag * change.imag if lagged else (self.partial.conj() * change).real))


@dataclass(frozen=True)
class Shrinkage:
    """``plentiful`` units have so many observations that a null direction must have been removed from them."""

    ridge: float
    plentiful: bool

    @classmethod
    def suiting(cls, spreads: Sequence[Spread]) -> "Shrinkage":
        """As little as the units allow, because a ridge leaks a changed edge into the pairs around it."""
        nodes, shortest = len(spreads[0].correlation), min(spread.size for spread in spreads)
        if nodes <= _TYPICAL_LEVERAGE * shortest:
            return cls(0.0, True)
        spectra = [(torch.linalg.eigvalsh(spread.correlation).clamp(min=0), spread.size) for spread in spreads]
        ridge = max(
            median(_ridge_at(_TYPICAL_LEVERAGE, *spectrum) for spectrum in spectra),
            *(_ridge_at(_MOST_LEVERAGE, *spectrum) for spectrum in spectra),
        )
        plentiful = nodes <= _MOST_LEVERAGE * shortest
        return cls(ridge if plentiful else max(ridge, _LEAST_RIDGE), plentiful)

    def estimate(self, spread: Spread) -> Estimate:
        values, vectors = torch.linalg.eigh(spread.correlation)
        values = values.clamp(min=0)
        kept = ~_is_null(values, spread.correlation) | (not self.plentiful)
        leverage = 0.0
        for _ in range(30 if self.ridge else 1):
            inverse = torch.where(kept, 1 / (values + self.ridge * (1 - leverage)), 0.0)
            leverage = min((values @ inverse).item() / spread.size, 0.9)
        varies = spread.correlation.diagonal() != 0
        precision = (vectors * inverse) @ vectors.mH * varies.outer(varies)
        factors = unit_factors(precision)
        passed = vectors.abs().square() @ (values * inverse.square()) * factors.square()
        spare = max(1 - 2 * leverage + (values * inverse).square().sum().item() / spread.size, 0.1)
        noise = passed.outer(passed) / (spread.size * spare)
        return Estimate(precision, -precision * factors.outer(factors), noise, spare)


class Values(NamedTuple):
    """What is compared, as ``(units, pairs)``, and the ridge that shrank it."""

    table: Tensor
    ridge: float


def subject_values(spreads: Sequence[Spread], lagged: bool) -> Values:
    """No subject's values know its group, or anything of the others but the ridge."""
    shrinkage = Shrinkage.suiting(spreads)
    return Values(torch.stack([shrinkage.estimate(spread).values(lagged) for spread in spreads]), shrinkage.ridge)


def _is_null(eigenvalues: Tensor, correlation: Tensor) -> Tensor:
    """Two near copies, such as bridged electrodes, leave a faint direction too, but that one is a strong edge."""
    of_closest_pair = 1 - correlation.triu(1).abs().max()
    return eigenvalues <= torch.minimum(_LOST * eigenvalues.median(), of_closest_pair / 4).clamp(min=_NULL)


def _ridge_at(leverage: float, eigenvalues: Tensor, size: float) -> float:
    """The least effective ridge under which a unit spends only this share of its observations."""
    if len(eigenvalues) <= leverage * size:
        return 0.0
    ridges = torch.logspace(-4, 3, 141, dtype=eigenvalues.dtype)
    free = (eigenvalues / (eigenvalues + ridges[:, None])).sum(1)
    return ridges[(free[:-1] > leverage * size).sum()].item() / (1 - leverage)


def node_count(pair_count: int) -> int:
    return (1 + math.isqrt(1 + 8 * pair_count)) // 2


def square(values: Tensor, diagonal: float) -> Tensor:
    """The symmetric matrix with these ``pairs``."""
    nodes = node_count(len(values))
    first, second = torch.triu_indices(nodes, nodes, 1)
    matrix = torch.full((nodes, nodes), diagonal, dtype=values.dtype)
    matrix[first, second], matrix[second, first] = values, values.conj()
    return matrix
