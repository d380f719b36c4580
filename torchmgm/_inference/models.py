"""An account of the lost directions, fitted at one rank; and the graph that it leaves."""

from dataclasses import dataclass

import numpy as np

from torchmgm._inference import low_rank
from torchmgm._inference.low_rank import Array, Split, project_off
from torchmgm._inference.nulls import Account

_TINY = 1e-9
_MISFIT = 1.15  # as a width of the noise


@dataclass(frozen=True)
class Model:
    """Its matrix is ``root · precision / scales scalesᵀ``, which has unit noise."""

    account: Account
    root: float
    scales: Array
    matrix: Array
    nulls: Array
    fit: Split

    @property
    def rank(self) -> int:
        return self.fit.free.shape[1]

    @property
    def fits(self) -> bool:
        """Whether the pairs outside the graph look like noise."""
        return self.fit.width < _MISFIT

    @property
    def size(self) -> int:
        """The vectors that the term is made of."""
        return self.rank + self.nulls.shape[1]

    @property
    def directions(self) -> int:
        """The fewest patterns that explain the term. One that is projected out obliquely makes a null and a source."""
        return max(self.rank, self.nulls.shape[1] + self.account.lost.shape[1])


def fitted(account: Account, root: float, guess: Array, scales: Array | None) -> Model:
    """``guess`` holds directions of the precision, in the units of the correlation matrix."""
    if scales is None:  # the graph is nearly diagonal, so a lost pattern takes from it nearly itself
        scales = np.sqrt(account.precision.diagonal().real + _TINY)
        guess = guess * scales[:, None] ** 2
    for _ in range(2):
        basis = _orthonormal(np.hstack([account.nulls, guess]) / scales[:, None])
        scales = scales * _noise_scales(account.precision / np.outer(scales, scales), basis)
    nulls = _orthonormal(account.nulls / scales[:, None])
    matrix = root * project_off(account.precision / np.outer(scales, scales), nulls)
    return Model(account, root, scales, matrix, nulls, low_rank.split(matrix, nulls, guess / scales[:, None]))


def grown(model: Model, direction: Array) -> Model:
    guess = np.hstack([model.fit.free, direction]) * model.scales[:, None]
    return fitted(model.account, model.root, guess, model.scales)


def scores(model: Model) -> Array:
    """Each pair's partial correlation in standard errors."""
    noise = _noise_scales(model.matrix / model.root, np.hstack([model.nulls, model.fit.free]))
    return -model.fit.scores / model.fit.widening / np.outer(noise, noise)


def completed_precision(model: Model) -> Array:
    """Positive definite, though the graph is only an estimate, and a node that was lost whole has none."""
    graph = model.fit.graph / model.root
    np.fill_diagonal(graph, graph.diagonal().real.clip(0.5))
    values, vectors = np.linalg.eigh(graph)
    seen = np.linalg.eigvalsh(model.matrix / model.root)[max(model.size, model.directions)]
    return (vectors * values.clip(min(seen, 0.02))) @ vectors.conj().T * np.outer(model.scales, model.scales)


def patterns(model: Model, covariance: Array) -> Array:
    """``(p, directions)``: what was subtracted or added, which is the covariance times the term's directions."""
    lost = model.account.lost
    sources = _orthonormal(covariance @ (model.fit.free * model.scales[:, None]))
    hidden = np.linalg.svd(sources - lost @ (lost.conj().T @ sources), full_matrices=False)[0]
    hidden = hidden[:, : max(0, model.rank - lost.shape[1])]
    return np.hstack([lost, hidden, covariance @ model.account.nulls])[:, : model.directions]


def _noise_scales(precision: Array, basis: Array) -> Array:
    """Each node's share in the noise of the entries, once the directions of ``basis`` are out."""
    kept = 1 - (np.abs(basis) ** 2).sum(1)
    return np.sqrt((project_off(precision, basis).diagonal().real.clip(0) + _TINY) / (kept.clip(0) + _TINY))


def _orthonormal(vectors: Array) -> Array:
    return np.linalg.qr(vectors)[0]
