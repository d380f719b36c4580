"""The graph with the best expected F1, and each pair's expected effect, given the z-scores.

The z-scores are modelled as a mixture of noise and edges. The edges' share, typical strength and
balance of signs, and the width of the noise, are all integrated over a grid, so nothing is tuned.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray

_Z_LIMIT = 12.0
_BINS_PER_UNIT = 4
_STRENGTHS = (2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 8.0, 11.0)
# The share of positive edges, with its prior weight: in most graphs one sign dominates.
_SIGN_BALANCES = ((0.01, 10.0), (0.2, 1.0), (0.5, 1.0), (0.8, 1.0), (0.99, 10.0))
# The noise's standard deviation, with its prior weight: 1 under the model, wider where the data break it.
_NOISE_WIDTHS = ((1.0, 0.95), (1.1, 0.01), (1.2, 0.01), (1.35, 0.01), (1.6, 0.01), (2.0, 0.01))

# As shares of a typical node's strongest edge.
_NEGLIGIBLE, _NEGLIGIBLE_AGAINST = 0.25, 0.5
_RARE_SIGN = 1 / 3


@dataclass
class BestGraph:
    edges: Tensor
    expected_fdr: float
    evidence: float  # the log Bayes factor against the empty graph


@dataclass
class _Posterior:
    """On a ``grid`` of z-scores, the chance of an edge, and how far the expected score lies from the one seen."""

    grid: Array
    chances: Array
    pulls: Array
    evidence: float


def best_expected_f1(z: Tensor, *, signed: bool = True) -> BestGraph:
    """Among the pairs whose effects are not negligible. Unless ``signed``, ``z`` holds sizes."""
    scores = z.cpu().numpy()
    if not scores.any():
        return BestGraph(z != 0, 0.0, 0.0)
    posterior, candidates = _posterior(scores, signed), np.triu((scores != 0) & ~_negligible(scores))
    chances = np.interp(scores[candidates], posterior.grid, posterior.chances)
    ordered = -np.sort(-chances)
    found = ordered.cumsum()
    last = (found / (np.arange(1, len(found) + 1) + found[-1])).argmax()
    chosen = candidates[candidates] = chances >= ordered[last]
    edges = torch.from_numpy(candidates | candidates.T).to(z.device)
    return BestGraph(edges, float(1 - chances[chosen].mean()), posterior.evidence)


def shrinkage(z: Tensor, *, signed: bool = True) -> Tensor:
    """The factor that takes each pair's estimate to its posterior mean."""
    scores = z.cpu().numpy()
    if not scores.any():
        return torch.zeros_like(z)
    posterior = _posterior(scores, signed)
    factors = 1 + torch.from_numpy(np.interp(scores, posterior.grid, posterior.pulls)).to(z) / z
    # Near zero the mean may lean to the dominant sign, and no estimate should grow or change sides for that.
    return factors.nan_to_num(0.0).clamp(0.01, 1)


def _negligible(z: Array) -> Array:
    """Effects that enough data would show to be non-zero, but that are far weaker than the graph's edges.

    Measurement noise gives such an effect to any two nodes with a neighbour in common. Two causes of one
    node get a larger one, whose sign is against theirs.
    """
    sizes = np.abs(z)
    strongest = sizes.max(1)
    typical = np.median(strongest[strongest > 0])
    negligible = sizes < _NEGLIGIBLE * typical
    clear = z[~negligible & (sizes > 3)]
    against = z * clear.sum() < 0
    if (clear * clear.sum() < 0).sum() < _RARE_SIGN * len(clear):
        negligible |= against & (sizes < _NEGLIGIBLE_AGAINST * typical)
    return negligible


def _binned(scores: Array) -> tuple[Array, Array]:
    """The points of a grid that the scores lie between, and their counts; each score is shared by two."""
    upper = np.triu(scores)
    places = (upper[upper != 0].clip(-_Z_LIMIT, _Z_LIMIT) + _Z_LIMIT) * _BINS_PER_UNIT
    below = places.astype(int)
    counts = np.bincount(np.r_[below, below + 1], np.r_[below + 1 - places, places - below])
    used = counts.nonzero()[0]
    return used / _BINS_PER_UNIT - _Z_LIMIT, counts[used]


def _posterior(scores: Array, signed: bool) -> _Posterior:
    z, counts = _binned(scores)
    # The axes are share, noise width, sign balance, strength and z-score.
    share = np.geomspace(0.04 / len(scores), 0.6, 20).reshape(-1, 1, 1, 1, 1)
    width, width_prior = np.array(_NOISE_WIDTHS).T[..., None, None, None]
    positive, sign_prior = np.array(_SIGN_BALANCES if signed else [(0.5, 1.0)]).T[..., None, None]
    strength = np.array(_STRENGTHS)[:, None] * width

    noise = _normal(z, width)
    spread = np.hypot(width, 0.15 * strength)
    above, below = positive * _normal(z - strength, spread), (1 - positive) * _normal(z + strength, spread)
    # A tenth of the edges may have any strength, so that a few outliers do not set the typical one.
    edge = 0.9 * (above + below) + 0.1 * np.where(z > 0, positive, 1 - positive) / _Z_LIMIT
    mixture = share * (edge - noise) + noise

    prior = np.broadcast_to(share * width_prior * sign_prior, mixture.shape)[..., 0]  # uniform in the share
    log_joint = np.log(mixture) @ counts + np.log(prior / prior.sum())
    log_empty = np.log(noise) @ counts + np.log(width_prior[..., 0])
    log_total = np.logaddexp.reduce(log_joint, axis=None)
    weights = np.exp(log_joint - log_total)[..., None] / mixture
    of_edges = np.tensordot(share.ravel(), weights, 1)
    of_noise = weights.sum(0) - of_edges
    # Tweedie's formula: the expected score without its noise is z plus the slope of the log density.
    edge_slope = -0.9 * (above * (z - strength) + below * (z + strength)) / spread**2
    slopes = (of_edges * edge_slope - of_noise * noise * z / width**2).sum((0, 1, 2))
    evidence = float(log_total - np.logaddexp.reduce(log_empty, axis=None))
    return _Posterior(z, (of_edges * edge).sum((0, 1, 2)).clip(max=1), slopes * (abs(z) < _Z_LIMIT), evidence)


def _normal(x: Array, deviation: Array) -> Array:
    return np.exp(-0.5 * np.square(x / deviation)) / (deviation * math.sqrt(2 * math.pi))
