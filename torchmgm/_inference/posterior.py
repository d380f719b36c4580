"""The graph with the best expected F1, and each pair's expected effect, given the z-scores.

The z-scores are modelled as a mixture of noise and edges. The edges' share, typical strength and
balance of signs, and the width of the noise, are all integrated over a grid, so nothing is tuned.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmgm._base.matrices import pairs

_Z_LIMIT = 12.0
_BINS_PER_UNIT = 20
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
    """At each of the distinct ``values`` of z, the chance of an edge and the expected z without its noise."""

    values: Tensor
    chances: Tensor
    means: Tensor
    evidence: float


def best_expected_f1(z: Tensor, *, signed: bool = True) -> BestGraph:
    """Among the pairs whose effects are not negligible. Unless ``signed``, ``z`` holds sizes."""
    tested = z != 0  # not the diagonal, nor a constant node
    if not tested.any():
        return BestGraph(tested, 0.0, 0.0)
    posterior, rounded, candidates = _posterior(z, signed), _rounded(z), tested & ~_negligible(z)
    places = torch.searchsorted(posterior.values, rounded).clamp(max=len(posterior.values) - 1)
    counts = pairs(places)[pairs(candidates)].bincount(minlength=len(posterior.values))
    chances, order = (posterior.chances * (counts > 0)).sort(descending=True)
    found, chosen = (chances * counts[order]).cumsum(0), counts[order].cumsum(0)
    last = int((found / (chosen + found[-1])).argmax())
    edges = torch.isin(places, order[: last + 1]) & candidates
    return BestGraph(edges, 1 - (found[last] / chosen[last]).item(), posterior.evidence)


def shrinkage(z: Tensor, *, signed: bool = True) -> Tensor:
    """The factor that takes each pair's estimate to its posterior mean."""
    if not z.any():
        return torch.zeros_like(z)
    posterior = _posterior(z, signed)
    at, values, pulls = (each.cpu().numpy() for each in (z, posterior.values, posterior.means - posterior.values))
    factors = 1 + torch.from_numpy(np.interp(at, values, pulls)).to(z) / z
    # Near zero the mean may lean to the dominant sign, and no estimate should grow or change sides for that.
    return factors.nan_to_num(0.0).clamp(0.01, 1)


def _negligible(z: Tensor) -> Tensor:
    """Effects that enough data would show to be non-zero, but that are far weaker than the graph's edges.

    Measurement noise gives such an effect to any two nodes with a neighbour in common. Two causes of one
    node get a larger one, whose sign is against theirs.
    """
    sizes = z.abs()
    strongest = sizes.amax(1)
    typical = strongest[strongest > 0].median()
    negligible = sizes < _NEGLIGIBLE * typical
    clear = z[~negligible & (sizes > 3)]
    against = z * clear.sum() < 0
    if (clear * clear.sum() < 0).sum() < _RARE_SIGN * len(clear):
        negligible |= against & (sizes < _NEGLIGIBLE_AGAINST * typical)
    return negligible


def _rounded(z: Tensor) -> Tensor:
    return (z.clamp(-_Z_LIMIT, _Z_LIMIT) * _BINS_PER_UNIT).round() / _BINS_PER_UNIT


def _posterior(scores: Tensor, signed: bool) -> _Posterior:
    z, counts = pairs(_rounded(scores))[pairs(scores != 0)].unique(return_counts=True)
    counts = counts.to(z.dtype)
    # The axes are share, noise width, sign balance, strength and z-score.
    share = torch.logspace(math.log10(0.04 / len(scores)), math.log10(0.6), 20).to(z).view(-1, 1, 1, 1, 1)
    width, width_prior = z.new_tensor(_NOISE_WIDTHS).T[..., None, None, None]
    positive, sign_prior = z.new_tensor(_SIGN_BALANCES if signed else [(0.5, 1.0)]).T[..., None, None]
    strength = z.new_tensor(_STRENGTHS)[:, None] * width

    noise = _normal(z, width)
    spread = torch.hypot(width, 0.15 * strength)
    above, below = positive * _normal(z - strength, spread), (1 - positive) * _normal(z + strength, spread)
    # A tenth of the edges may have any strength, so that a few outliers do not set the typical one.
    edge = 0.9 * (above + below) + 0.1 * torch.where(z > 0, positive, 1 - positive) / _Z_LIMIT
    mixture = share * edge + (1 - share) * noise

    prior = (share * width_prior * sign_prior).expand_as(mixture)[..., 0]  # uniform in the share
    log_joint = mixture.log() @ counts + (prior / prior.sum()).log()
    log_empty = (noise.log() @ counts + width_prior[..., 0].log()).flatten()
    weights = log_joint.flatten().softmax(0).view_as(log_joint)[..., None] / mixture
    of_edges, of_noise = (weights * share).sum(0), (weights * (1 - share)).sum(0)
    # Tweedie's formula: the expected score without its noise is z plus the slope of the log density.
    edge_slope = -0.9 * (above * (z - strength) + below * (z + strength)) / spread**2
    slopes = (of_edges * edge_slope - of_noise * noise * z / width**2).sum((0, 1, 2))
    evidence = (log_joint.flatten().logsumexp(0) - log_empty.logsumexp(0)).item()
    return _Posterior(z, (of_edges * edge).sum((0, 1, 2)), z + slopes * (z.abs() < _Z_LIMIT), evidence)


def _normal(x: Tensor, deviation: Tensor) -> Tensor:
    return (-0.5 * (x / deviation).square()).exp() / (deviation * math.sqrt(2 * math.pi))
