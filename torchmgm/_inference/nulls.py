"""The directions in which the data do not vary, and the ways in which they may have been lost."""

from dataclasses import dataclass

import numpy as np

from torchmgm._inference.low_rank import Array

NULL = 1e-6  # an eigenvalue of a correlation matrix, above what single precision leaves of zero

_GAP, _WIDE_GAP = 5, 100
_MANY_NODES = 2.2  # a strong edge ties two nodes together, and a hub ties no more than that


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


def count_nulls(values: Array, vectors: Array) -> int:
    """From a correlation matrix's ascending eigenvalues.

    Rounding, or dropping a channel, turns a null into an eigenvalue that only a gap sets apart.
    """
    exact = int((values < NULL).sum())
    shares = np.abs(vectors[:, exact:]) ** 2
    tied_nodes = 1 / values[exact:] / ((shares @ (1 / values[exact:])) @ shares)
    for count in range(2 * len(values) // 3, exact, -1):
        gap, among_many = values[count] / values[count - 1], tied_nodes[count - 1 - exact] > _MANY_NODES
        # Above the middle, a gap is what a few strong sources make.
        if (gap > _WIDE_GAP or (gap > _GAP and among_many)) and (2 * count <= len(values) or values[count] < 1):
            return count
    return exact


def accounts(correlation: Array, values: Array, vectors: Array, count: int, ones: Array) -> list[Account]:
    """The plausible accounts. ``ones`` is a pattern of ones in the data's own units."""
    nulls, kept = vectors[:, :count], vectors[:, count:]
    uncorrelated = Account((kept / values[count:]) @ kept.conj().T, nulls[:, :0], nulls)
    if not count:
        return [uncorrelated]
    projected = np.linalg.qr(nulls * ones[:, None] ** 2)[0]
    constant = ones[:, None] / np.linalg.norm(ones)
    if np.linalg.norm(projected.conj().T @ constant) > 0.99:  # an average reference beyond doubt
        return [_without(correlation, lost, count) for lost in (constant, projected)[: 1 + (count > 1)]]
    found = [uncorrelated, _without(correlation, projected, count)]
    if np.linalg.norm(nulls.conj().T @ constant) * np.sqrt(len(ones)) > 0.3:  # else no null can be a reference
        found.append(_without(correlation, constant, count))
    return found


def _without(correlation: Array, lost: Array, count: int) -> Account:
    rest = np.linalg.qr(lost, mode="complete")[0][:, lost.shape[1] :]
    values, vectors = np.linalg.eigh(rest.conj().T @ correlation @ rest)
    vectors, others = rest @ vectors, count - lost.shape[1]
    precision = (vectors[:, others:] / values[others:].clip(NULL)) @ vectors[:, others:].conj().T
    return Account(precision, lost, vectors[:, :others])
