"""The graph with the best expected F1, given each pair's z-score.

The z-scores are modelled as a mixture of noise and edges. The edges' share, typical strength and
balance of signs, and the width of the noise, are all integrated over a grid, so nothing is tuned.
"""

import math
from dataclasses import dataclass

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


@dataclass
class BestGraph:
    edges: Tensor
    expected_fdr: float
    evidence: float  # the log Bayes factor against the empty graph


def best_expected_f1(z: Tensor) -> BestGraph:
    rounded = (z.clamp(-_Z_LIMIT, _Z_LIMIT) * _BINS_PER_UNIT).round() / _BINS_PER_UNIT
    tested = z != 0  # not the diagonal, nor a constant node
    if not tested.any():
        return BestGraph(tested, 0.0, 0.0)
    values, counts = pairs(rounded)[pairs(tested)].unique(return_counts=True)
    chances, evidence = _edge_chances(values, counts.to(z.dtype), len(z))
    chances, order = chances.sort(descending=True)
    found, chosen = (chances * counts[order]).cumsum(0), counts[order].cumsum(0)
    last = int((found / (chosen + found[-1])).argmax())
    edges = torch.isin(rounded, values[order[: last + 1]]) & tested
    return BestGraph(edges, 1 - (found[last] / chosen[last]).item(), evidence)


def _edge_chances(z: Tensor, counts: Tensor, nodes: int) -> tuple[Tensor, float]:
    """Each distinct z-score's posterior chance of being an edge, and the evidence for any edge."""
    # The axes are share, noise width, sign balance, strength and z-score.
    share = torch.logspace(math.log10(0.04 / nodes), math.log10(0.6), 20).to(z).view(-1, 1, 1, 1, 1)
    width, width_prior = z.new_tensor(_NOISE_WIDTHS).T[..., None, None, None]
    positive, sign_prior = z.new_tensor(_SIGN_BALANCES).T[..., None, None]
    strength = z.new_tensor(_STRENGTHS)[:, None] * width

    noise = _normal(z, width)
    spread = torch.hypot(width, 0.15 * strength)
    typical = positive * _normal(z - strength, spread) + (1 - positive) * _normal(z + strength, spread)
    # A tenth of the edges may have any strength, so that a few outliers do not set the typical one.
    edge = share * (0.9 * typical + 0.1 * torch.where(z > 0, positive, 1 - positive) / _Z_LIMIT)
    mixture = edge + (1 - share) * noise

    prior = (share * width_prior * sign_prior).expand_as(mixture)[..., 0]  # uniform in the share
    log_joint = (mixture.log() @ counts + (prior / prior.sum()).log()).flatten()
    log_empty = (noise.log() @ counts + width_prior[..., 0].log()).flatten()
    chances = log_joint.softmax(0) @ (edge / mixture).flatten(0, -2)
    return chances, (log_joint.logsumexp(0) - log_empty.logsumexp(0)).item()


def _normal(x: Tensor, deviation: Tensor) -> Tensor:
    return (-0.5 * (x / deviation).square()).exp() / (deviation * math.sqrt(2 * math.pi))
