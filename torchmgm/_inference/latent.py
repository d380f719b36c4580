"""How many directions were lost or hidden, and the graph without them."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from torchmgm._inference import low_rank
from torchmgm._inference.low_rank import Array, Split, project_off
from torchmgm._inference.nulls import Account

_TINY = 1e-9
_MISFIT = 1.15  # a noise width beyond which more directions are worth trying
_ONE_NODE = 0.35  # a star has half of its energy in one row


@dataclass(frozen=True)
class Model:
    """An account fitted at one rank. Its matrix is ``root · precision / scales scalesᵀ``, which has unit noise."""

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
    def directions(self) -> int:
        return self.rank + self.nulls.shape[1]

    @property
    def cost(self) -> float:
        """Noise alone lets a direction gain about ``2p``, so it must gain half as much again."""
        return self.fit.cost + self.rank * low_rank.real_parts(self.matrix) * (3 * len(self.matrix) + 10)


def best_model(accounts: list[Account], freedom: float, directions: int | None) -> Model:
    """The best account, with free directions added up to ``directions`` in all, or else while they pay."""
    models = [_fit(account, math.sqrt(freedom), account.lost, None) for account in accounts]
    # The first account is the most general, since free directions can add to it whatever the others say.
    sound = [model for model in models if model is models[0] or model.rank == 1 or model.fit.width < _MISFIT]
    best = last = min(sound, key=lambda model: model.fit.cost)
    if directions is not None:
        while last.directions < directions:
            last = _grown(last, _lowest(last)[1])
        return last
    nodes = len(best.matrix)
    # Among few nodes, one of several sources may not pay until the others are out too.
    while last.directions < nodes // 3 and last.rank - best.rank <= 80 // nodes:
        value, direction = _lowest(last)
        if value > -2.2 * math.sqrt(nodes) and last.fit.width < _MISFIT:
            break
        last = _grown(last, direction)
        if last.cost < best.cost and not _is_star(last, best):
            best = last
    return best


def _fit(account: Account, root: float, guess: Array, scales: Array | None) -> Model:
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


def _grown(model: Model, direction: Array) -> Model:
    guess = np.hstack([model.fit.free, direction]) * model.scales[:, None]
    return _fit(model.account, model.root, guess, model.scales)


def _lowest(model: Model) -> tuple[float, Array]:
    """The eigenvalue and the direction of the next source. For noise the value is near ``−2√p``."""
    basis = np.hstack([model.nulls, model.fit.free])
    rest = project_off(low_rank.clipped(model.fit), basis)
    values, vectors = scipy.linalg.eigh(rest, subset_by_index=(0, 0), check_finite=False)
    return float(values[0]), vectors


def _is_star(larger: Model, smaller: Model) -> bool:
    """A hub and its leaves are a rank-one term too, but they are edges."""
    graphs = [model.fit.graph * np.outer(model.scales, model.scales) for model in (larger, smaller)]
    energy = np.abs((graphs[0] - graphs[1]) / np.outer(larger.scales, larger.scales)) ** 2
    np.fill_diagonal(energy, 0)
    return bool(energy.sum(1).max() > _ONE_NODE * energy.sum())


def scores(model: Model) -> Array:
    """Each pair's partial correlation in standard errors."""
    noise = _noise_scales(model.matrix / model.root, np.hstack([model.nulls, model.fit.free]))
    return -model.fit.scores / np.outer(noise, noise)


def completed_precision(model: Model) -> Array:
    """Positive definite, though the graph is only an estimate, and a node that was lost whole has none."""
    graph = model.fit.graph / model.root
    np.fill_diagonal(graph, graph.diagonal().real.clip(0.5))
    values, vectors = np.linalg.eigh(graph)
    seen = np.linalg.eigvalsh(model.matrix / model.root)[model.directions]
    return (vectors * values.clip(min(seen, 0.02))) @ vectors.conj().T * np.outer(model.scales, model.scales)


def patterns(model: Model, covariance: Array) -> Array:
    """``(p, directions)``: what was subtracted or added, which is the covariance times the term's directions."""
    lost = model.account.lost
    sources = _orthonormal(covariance @ (model.fit.free * model.scales[:, None]))
    hidden = np.linalg.svd(sources - lost @ (lost.conj().T @ sources), full_matrices=False)[0]
    return np.hstack([lost, covariance @ model.account.nulls, hidden[:, : model.rank - lost.shape[1]]])


def _noise_scales(precision: Array, basis: Array) -> Array:
    """Each node's share in the noise of the entries, once the directions of ``basis`` are out."""
    kept = 1 - (np.abs(basis) ** 2).sum(1)
    return np.sqrt((project_off(precision, basis).diagonal().real.clip(0) + _TINY) / (kept.clip(0) + _TINY))


def _orthonormal(vectors: Array) -> Array:
    return np.linalg.qr(vectors)[0]
