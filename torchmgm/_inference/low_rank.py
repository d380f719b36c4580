"""Splitting a precision matrix into a sparse graph and a low-rank term.

The matrix is scaled so that its entries have noise of unit variance. The term is fitted by least squares
to the pairs that are not edges, and the edges are the pairs that it then fails to explain. It has two parts:

- ``W Bᵀ + B Wᵀ`` with any ``B``, since the data say nothing of the *nulls* ``W``, in which they do not vary;
- a negative semidefinite matrix of a given rank, which a lost pattern or a hidden source takes from the graph.

Matrices may be Hermitian. The work is many steps on small matrices, for which numpy costs less than torch.
"""

import math
from dataclasses import dataclass

import numpy as np

Array = np.ndarray

_FALL = 0.7
_SOFT_STEPS, _HARD_STEPS = 4, 8  # once the scale has fallen to the noise
_SETTLED = 0.1  # standard errors
_RIDGE = 1e-4


@dataclass(frozen=True)
class Split:
    """A fit.

    Attributes:
        graph: ``(p, p)``, the matrix less the term.
        free: ``(p, rank)`` orthonormal, the directions of the term's negative part.
        scores: each pair's entry of ``graph`` in standard errors, as if that pair had not been fitted.
        widening: of each score's standard error. The term's error grows with whatever it was fitted through:
            noise, and in real data many weak effects.
        width: of the scores' noise. It is above 1 while the term is too small, and in real data, where no
            pair is exactly zero.
        spare_pairs: how many are not edges.
        cost: minus twice the log likelihood, with a price for each edge.
    """

    graph: Array
    free: Array
    scores: Array
    widening: Array
    width: float
    spare_pairs: int
    cost: float


def split(matrix: Array, nulls: Array, free: Array) -> Split:
    """Fit from orthonormal ``nulls``, which the matrix lacks, and a guess at the ``free`` directions.

    Pairs are first weighted down smoothly, on a falling scale, because calling them edges too early
    locks in mistakes. Only then are the edges left out altogether.
    """
    pairs = 1 - np.eye(len(matrix))
    if not nulls.size and not free.size:
        return _judged(matrix, free, matrix * pairs, np.zeros_like(pairs))
    term, weights, scale = np.zeros_like(matrix), pairs, math.inf
    soft = _SOFT_STEPS
    while soft:
        term, free, _ = _step(matrix, term, weights, nulls, free)
        squares = _squared(matrix - term) * pairs
        scale = max(1.5, _FALL * min(scale, math.sqrt(squares.max()) / 2))
        weights = pairs / (1 + squares / scale**2)
        soft -= scale == 1.5
    for _ in range(_HARD_STEPS):
        before = term
        term, free, leverages = _step(matrix, term, weights, nulls, free)
        errors = _term_variances(weights, leverages)
        # A pair that helped to fit the term has too small a residual, and one that did not inherits its error.
        scores = (matrix - term) * pairs * (1 + weights * errors) / np.sqrt(1 + errors)
        weights = pairs * (np.abs(scores) < _threshold(matrix) * _noise_width(scores))
        if np.abs(term - before).max() < _SETTLED:
            break
    return _judged(matrix - term, free, scores, errors)


def project_off(matrix: Array, basis: Array) -> Array:
    return matrix - _tangent(basis, matrix @ basis)


def real_parts(matrix: Array) -> int:
    """The real numbers in an entry."""
    return 2 if np.iscomplexobj(matrix) else 1


def median_of_noise(is_complex: bool) -> float:
    """Of its size, at unit variance."""
    return 0.8326 if is_complex else 0.6745


def clipped(fit: Split) -> Array:
    """The scores in units of their noise, with the edges cut down to its size."""
    scores = fit.scores / fit.width
    return scores / np.maximum(1, np.abs(scores) / _threshold(scores))


def _step(matrix: Array, term: Array, weights: Array, nulls: Array, free: Array) -> tuple[Array, Array, Array]:
    """A better term and free directions, and at ``[i, j]`` node ``j``'s leverage in node ``i``'s regression."""
    filled = term + weights * (matrix - term)
    free = _most_negative(filled, nulls, free)
    basis = np.hstack([nulls, free])
    nodes, width = basis.shape
    term = _tangent(basis, filled @ basis)
    # Filling in alone crawls wherever a direction rests on a few nodes, so each node also solves for its own row.
    products = (basis.conj()[:, :, None] * basis[:, None, :]).reshape(nodes, -1)
    inverses = np.linalg.inv((weights @ products).reshape(nodes, width, width) + _RIDGE * np.eye(width))
    moves = (((weights * (matrix - term)) @ basis)[:, None, :] @ inverses)[:, 0]
    return term + _tangent(basis, moves), free, (inverses.reshape(nodes, -1) @ products.conj().T).real


def _tangent(basis: Array, moves: Array) -> Array:
    """``V Bᵀ + B Vᵀ``, counting once the part that lies within ``V`` on both sides."""
    half = moves - basis @ (basis.conj().T @ moves) / 2
    return np.hstack([basis, half]) @ np.hstack([half, basis]).conj().T


def _most_negative(matrix: Array, nulls: Array, guess: Array) -> Array:
    """Rayleigh and Ritz's approximation to the lowest eigenvectors, apart from the nulls."""
    if not guess.size:
        return guess
    once = matrix @ guess
    space = np.linalg.qr(np.hstack([nulls, guess, once, matrix @ once]))[0][:, nulls.shape[1] :]
    return space @ np.linalg.eigh(space.conj().T @ matrix @ space)[1][:, : guess.shape[1]]


def _term_variances(weights: Array, leverages: Array) -> Array:
    """Of the term at each pair, if it were fitted without that pair."""
    spread = 1 + leverages / np.maximum(1 - weights * leverages, _RIDGE)
    return spread * spread.T - 1


def _judged(graph: Array, free: Array, scores: Array, errors: Array) -> Split:
    width, bar, sizes = _noise_width(scores), _threshold(graph), np.abs(scores)
    edges = sizes >= bar * width
    rest = _squared(graph[~edges & (sizes > 0)])
    variance = max(1.0, rest.sum() / max(len(rest), 1))
    cost = rest.sum() / variance + len(rest) * math.log(variance) + (bar**2 + 2 * np.log(sizes[edges] / bar)).sum()
    widening = np.sqrt((1 + variance * errors) / (1 + errors))
    return Split(graph, free, scores, widening, width, len(rest) // 2, real_parts(graph) * cost / 2)


def _threshold(matrix: Array) -> float:
    """Noise passes it once in about 400 pairs."""
    return 3.0 if real_parts(matrix) == 1 else 2.45


def _noise_width(scores: Array) -> float:
    """From the median, taken a second time without the pairs that the first shows to be edges."""
    sizes = np.sort(np.abs(scores), axis=None)[len(scores) :]
    usual = median_of_noise(np.iscomplexobj(scores))
    rough = max(1.0, sizes[len(sizes) // 2] / usual)
    return max(1.0, sizes[sizes.searchsorted(_threshold(scores) * rough) // 2] / usual)


def _squared(values: Array) -> Array:
    return (values * values.conj()).real
