"""The directions in which the data do not vary, and the ways in which they may have been lost."""

from dataclasses import dataclass

import numpy as np

from torchmgm._inference.low_rank import Array

_NULL = 1e-6  # an eigenvalue of a correlation matrix, above what single precision leaves of zero
_GAP, _WIDE_GAP = 5, 100
_EDGE = 2.2  # a strong edge makes a small eigenvalue too, but ties just two nodes, and a hub counts for no more


@dataclass(frozen=True)
class Account:
    """One account of how the nulls came about.

    Attributes:
        precision: ``(p, p)``, of the data without the ``lost`` patterns and the ``nulls``.
        lost: ``(p, a)`` patterns that were subtracted, such as a reference's.
        nulls: ``(p, k − a)``, the other nulls: components uncorrelated with what remains, as after ICA.
    """

    precision: Array
    lost: Array
    nulls: Array


class Spectrum:
    """A correlation matrix's ascending eigenvalues. ``ones`` is a pattern of ones in the data's own units."""

    def __init__(self, correlation: Array, ones: Array) -> None:
        self.correlation, self.ones = correlation, ones
        self.values, self.vectors = np.linalg.eigh(correlation)
        self.exact = int((self.values < _NULL).sum())

    def __len__(self) -> int:
        return len(self.values)

    def count_nulls(self) -> int:
        """Rounding, or dropping a channel, turns a null into an eigenvalue that only a gap sets apart."""
        values = self.values
        for count in range(2 * len(self) // 3, self.exact, -1):
            gap = values[count] / values[count - 1]
            stands_apart = gap > _WIDE_GAP or (gap > _GAP and self._tied_nodes(count - 1) > 1.5 * _EDGE)
            # Above the middle, a gap is what a few strong sources make.
            if stands_apart and (2 * count <= len(self) or values[count] < 1):
                return count
        return self.exact

    def has_gap_after(self, index: int) -> bool:
        return bool(self.values[index + 1] > _GAP * self.values[index])

    def may_be_null(self, index: int) -> bool:
        return self.has_gap_after(index) or self._tied_nodes(index) > _EDGE

    def _tied_nodes(self, index: int) -> float:
        """How many nodes an eigenvector ties together."""
        shares = np.abs(self.vectors[:, index:]) ** 2
        return 1 / self.values[index] / ((shares @ (1 / self.values[index:])) @ shares[:, 0])

    def _is_average_referenced(self, count: int) -> bool:
        return bool(np.linalg.norm(self.projected(count).conj().T @ self._constant) > 0.99)

    def projected(self, count: int) -> Array:
        """The patterns that an orthogonal projection, in the data's own units, removed if it made the nulls."""
        return np.linalg.qr(self.vectors[:, :count] * self.ones[:, None] ** 2)[0]

    @staticmethod
    def lost_whole(nulls: Array) -> Array:
        """Which nodes are little but a mix of others. Each of two copies has a share of a half in the nulls."""
        return (np.abs(nulls) ** 2).sum(1) > 0.48

    def inverse(self, count: int) -> Array:
        """Without ``count`` nulls."""
        return (self.vectors[:, count:] / self.values[count:]) @ self.vectors[:, count:].conj().T

    def accounts(self, count: int) -> list[Account]:
        """The plausible accounts of ``count`` nulls, the most general first."""
        nulls = self.vectors[:, :count]
        if count and self._is_average_referenced(count):
            return [self._without(lost, count) for lost in (self._constant, self.projected(count))[:count]]
        found = [Account(self.inverse(count), nulls[:, :0], nulls)]
        if count and not self._has_copies:
            found.append(self._without(self.projected(count), count))
        if np.linalg.norm(nulls.conj().T @ self._constant) * np.sqrt(len(self)) > 0.3:  # else none is a reference
            found.append(self._without(self._constant, count))
        return found

    @property
    def _has_copies(self) -> bool:
        return bool((self.correlation.real > 0.999).sum() > len(self))

    @property
    def _constant(self) -> Array:
        return self.ones[:, None] / np.linalg.norm(self.ones)

    def _without(self, lost: Array, count: int) -> Account:
        rest = np.linalg.qr(lost, mode="complete")[0][:, lost.shape[1] :]
        values, vectors = np.linalg.eigh(rest.conj().T @ self.correlation @ rest)
        vectors, others = rest @ vectors, count - lost.shape[1]
        precision = (vectors[:, others:] / values[others:].clip(_NULL)) @ vectors[:, others:].conj().T
        return Account(precision, lost, vectors[:, :others])
