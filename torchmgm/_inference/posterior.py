"""The graph with the best expected F1, and each pair's posterior mean, from a two-groups model (Efron 2008).

The z-scores are taken for independent draws from ``(1 − π) N(0, σ²) + π g``. The edges' density ``g`` is::

    0.9 [u N(σ m, τ²) + (1 − u) N(−σ m, τ²)] + 0.1 uniform,    τ² = σ² (1 + (0.15 m)²)

The share of edges ``π``, their strength ``m``, their share of positive signs ``u`` and the noise's width ``σ`` are
integrated out over a grid. The priors are empirical. Stored results compute their partial correlations from this
model when asked, so a change to it needs a migration.

An edge of the partial correlation ``ρ`` has the strength ``ρ √N``. So given a small ``N``, the grid goes on below
a strength of 2, as far as ``ρ = 0.05``. Such weak edges have no uniform part, and are few: ``π ≤ min(8 / p, 0.1)``.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmgm._priors.given import Prior
from torchmgm._priors.weighing import weigh

Array = np.ndarray

_Z_LIMIT, _BINS_PER_UNIT = 12.0, 4
_FEWEST_EDGES_PER_NODE, _MOST_EDGE_SHARE, _SHARE_STEPS = 0.02, 0.6, 20
_STRENGTHS = (2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 8.0, 11.0)
_WEAK_STRENGTHS, _WEAKEST_CORRELATION = (0.5, 0.7, 1.0, 1.4), 0.05
_MOST_WEAK_DEGREE, _MOST_WEAK_SHARE = 8, 0.1
_STRENGTH_SCATTER = 0.15
_OUTLIER_SHARE = 0.1  # of the edges, so that a few of any strength do not set the typical one
_POSITIVE_SHARES, _ONE_SIGN_ODDS = (0.01, 0.2, 0.5, 0.8, 0.99), 10.0  # the odds favour the first and the last
_NOISE_WIDTHS, _WIDE_NOISE_PRIOR = (1.0, 1.1, 1.2, 1.35, 1.6, 2.0), 0.01  # 1 under the model; the prior of each other
_LEAST_FACTOR = 0.01

_NEGLIGIBLE, _NEGLIGIBLE_MINORITY = 0.25, 0.5  # as shares of the median node's strongest z-score
_MINORITY_SHARE, _CLEAR_SCORE = 1 / 3, 3


@dataclass
class PosteriorGraph:
    edges: Tensor
    expected_fdr: float
    log_bayes_factor: float  # against the empty graph
    odds: Tensor | None = None  # those of a prior that were in effect


@dataclass
class _Posterior:
    """On a ``grid`` of z-scores: the probability of an edge, and the posterior mean less the score."""

    grid: Array
    probabilities: Array
    corrections: Array
    log_bayes_factor: float


def best_expected_f1(probabilities: Array) -> tuple[Array, float]:
    """Which pairs to keep, from each one's probability of being an edge; and the share expected to be false.

    The ``k`` likeliest are kept, where ``k`` maximises ``2 Σ_{i≤k} P_i / (k + Σ_i P_i)``: F1 with expected counts.
    """
    ordered = -np.sort(-probabilities)
    found = ordered.cumsum()
    last = (found / (np.arange(1, len(found) + 1) + found[-1])).argmax()
    chosen = probabilities >= ordered[last]
    return chosen, float(1 - probabilities[chosen].mean())


def edge_probabilities(
    z: Tensor, tested: Tensor, *, signed: bool = True, size: float = math.inf, only: Tensor | None = None
) -> tuple[Tensor, float]:
    """From ``(p, p)`` z-scores, of which ``tested`` marks each pair once. Unless ``signed``, they are absolute.

    Also gives the log Bayes factor against the empty graph. Pairs outside ``only`` are left at zero.
    """
    scores, marked = z.cpu().numpy(), tested.cpu().numpy()
    if not (values := scores[marked]).any():
        return torch.zeros_like(z), 0.0
    nodes = len(z) if size == math.inf else int(scores.any(1).sum())  # of those that vary
    posterior = _posterior(values, nodes, signed, size)
    probabilities, asked = np.zeros_like(scores), ... if only is None else only.cpu().numpy()
    probabilities[asked] = np.interp(scores[asked], posterior.grid, posterior.probabilities)
    return torch.from_numpy(probabilities).to(z.device), posterior.log_bayes_factor


def likeliest_graph(probabilities: Tensor, eligible: Tensor, odds: Tensor | None = None) -> tuple[Tensor, float]:
    """:func:`best_expected_f1` among the ``eligible`` of ``(p, p)`` pairs, within what a prior's ``odds`` allow."""
    if odds is not None:
        eligible = (eligible & (odds > 0)) | odds.isinf()
    if not eligible.any():
        return eligible, 0.0
    chosen, expected_fdr = best_expected_f1(probabilities[eligible].cpu().numpy())
    return eligible.masked_scatter(eligible, torch.from_numpy(chosen).to(eligible.device)), expected_fdr


def posterior_graph(
    z: Tensor, *, signed: bool = True, prior: Prior | None = None, size: float = math.inf
) -> PosteriorGraph:
    """From symmetric z-scores, among the pairs that are not negligible."""
    tested, odds = (z != 0).triu(), None
    eligible = tested & ~torch.from_numpy(_negligible(z.cpu().numpy())).to(z.device) if tested.any() else tested
    only = eligible if prior is None else None
    probabilities, log_bayes_factor = edge_probabilities(z, tested, signed=signed, size=size, only=only)
    if prior is not None:
        beliefs = weigh(prior, probabilities, tested)
        probabilities, odds = beliefs.after, beliefs.odds
    upper, expected_fdr = likeliest_graph(probabilities, eligible, None if odds is None else odds.triu())
    return PosteriorGraph(upper | upper.T, expected_fdr, log_bayes_factor, odds)


def posterior_shrinkage(z: Tensor, *, signed: bool = True) -> Tensor:
    """``(p, p)`` factors ``E[μ | z] / z`` for ``z ~ N(μ, 1)``, by Tweedie's formula (Efron 2011)."""
    scores = z.cpu().numpy()
    if not scores.any():
        return torch.zeros_like(z)
    posterior = _posterior(scores[np.triu(scores != 0)], len(scores), signed)
    factors = 1 + torch.from_numpy(np.interp(scores, posterior.grid, posterior.corrections)).to(z) / z
    # Near zero the mean may lean to the dominant sign, and no estimate should grow or change sides for that.
    return factors.nan_to_num(0.0).clamp(_LEAST_FACTOR, 1)


def _negligible(z: Array) -> Array:
    """Effects that enough data would show to be non-zero, but that are far weaker than the graph's edges. Empirical.

    Measurement noise gives such an effect to any two nodes with a neighbour in common. Two causes of one
    node get a larger one, whose sign is against theirs; so where one sign is rare, it must reach further.
    """
    sizes = np.abs(z)
    strongest = sizes.max(1)
    typical = np.median(strongest[strongest > 0])
    negligible = sizes < _NEGLIGIBLE * typical
    clear = z[~negligible & (sizes > _CLEAR_SCORE)]
    if (clear * clear.sum() < 0).sum() < _MINORITY_SHARE * len(clear):
        negligible |= (z < 0 if clear.sum() > 0 else z > 0) & (sizes < _NEGLIGIBLE_MINORITY * typical)
    return negligible


def _binned(scores: Array) -> tuple[Array, Array]:
    """The points of a grid that the scores lie between, and their counts; each score is shared by two."""
    places = (scores.clip(-_Z_LIMIT, _Z_LIMIT) + _Z_LIMIT) * _BINS_PER_UNIT
    below = places.astype(int)
    upper_shares = np.bincount(below, np.subtract(places, below, out=places))
    counts = np.r_[np.bincount(below) - upper_shares, 0] + np.r_[0, upper_shares]
    used = counts.nonzero()[0]
    return used / _BINS_PER_UNIT - _Z_LIMIT, counts[used]


def _posterior(scores: Array, nodes: int, signed: bool, size: float = math.inf) -> _Posterior:
    z, counts = _binned(scores)
    # The axes are the share of edges, the noise's width, the share of positive signs, the strength and the z-score.
    fewest = 2 * _FEWEST_EDGES_PER_NODE / nodes
    share = np.geomspace(fewest, _MOST_EDGE_SHARE, _SHARE_STEPS).reshape(-1, 1, 1, 1, 1)
    width = np.array(_NOISE_WIDTHS).reshape(-1, 1, 1, 1)
    positive = np.array(_POSITIVE_SHARES if signed else [0.5]).reshape(-1, 1, 1)
    weak = [each for each in _WEAK_STRENGTHS if each >= _WEAKEST_CORRELATION * math.sqrt(size)]
    strength = np.array([*weak, *_STRENGTHS])[:, None] * width
    is_weak = (np.arange(strength.shape[-2]) < len(weak))[:, None]
    outliers, is_possible = (
        _OUTLIER_SHARE * ~is_weak,
        ~is_weak | (share <= min(_MOST_WEAK_DEGREE / nodes, _MOST_WEAK_SHARE)),
    )
    width_prior = np.where(width > 1, _WIDE_NOISE_PRIOR, 1 - _WIDE_NOISE_PRIOR * (len(width) - 1))
    sign_prior = np.where((positive == positive.min()) | (positive == positive.max()), _ONE_SIGN_ODDS, 1)

    noise, scatter = _normal(z, width), np.hypot(width, _STRENGTH_SCATTER * strength)
    above = (1 - outliers) * positive * _normal(z - strength, scatter)
    below = (1 - outliers) * (1 - positive) * _normal(z + strength, scatter)
    edge = above + below + outliers * np.where(z > 0, positive, 1 - positive) / _Z_LIMIT
    # Each share's mixture is formed when it is needed: all at once would not fit the cache.
    excess = edge - noise
    log_likelihood = np.stack([np.log(each * excess + noise) @ counts for each in share])

    prior = np.broadcast_to((share * width_prior * sign_prior)[..., 0], log_likelihood.shape)  # uniform in the share
    log_prior = np.where(is_possible[..., 0], np.log(prior / (prior * is_possible[..., 0]).sum()), -np.inf)
    log_joint = log_likelihood + log_prior
    log_empty = np.log(noise) @ counts + np.log(width_prior[..., 0])
    log_total = np.logaddexp.reduce(log_joint, axis=None)
    of_edges, of_noise = np.zeros_like(edge), np.zeros_like(edge)
    for each, weights in zip(share, np.exp(log_joint - log_total), strict=True):
        ratios = weights[..., None] / (each * excess + noise)
        of_edges += each * ratios
        of_noise += (1 - each) * ratios
    # Tweedie's formula: the posterior mean is z plus the slope of the log density.
    edge_slope = -(above * (z - strength) + below * (z + strength)) / scatter**2
    slopes = (of_edges * edge_slope - of_noise * noise * z / width**2).sum((0, 1, 2))
    log_bayes_factor = float(log_total - np.logaddexp.reduce(log_empty, axis=None))
    return _Posterior(z, (of_edges * edge).sum((0, 1, 2)).clip(max=1), slopes * (abs(z) < _Z_LIMIT), log_bayes_factor)


def _normal(x: Array, deviation: Array) -> Array:
    return np.exp(-0.5 * np.square(x / deviation)) / (deviation * math.sqrt(2 * math.pi))
