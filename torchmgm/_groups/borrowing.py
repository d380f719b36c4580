"""Each subject's graph, with the other subjects as its prior.

A subject has or lacks each edge. One that it has scatters round the pair's typical strength, and one that it lacks
round zero. How often subjects have the group's edges, and others of their own, is learnt from the data, so subjects
that share little borrow little.
"""

import math

import torch
from torch import Tensor

_ROUNDS = 15
_PRIOR_SUBJECTS = 2.0  # the weight of a pair's class beside the subjects that were seen
_ODD = 0.02  # the share of edges that may have any strength and sign


def edge_chances(z: Tensor, sizes: Tensor, shared: Tensor) -> tuple[Tensor, Tensor]:
    """Each edge's chance in each subject, after and before seeing that subject's ``(subjects, pairs)`` z-scores."""
    z, reach = z.float(), (sizes / sizes.mean()).sqrt().float()[:, None]
    others = len(z) - 1
    chances = shared.float().expand_as(z)
    for _ in range(_ROUNDS):
        had = chances.sum(0)
        rates = [(had[each].sum() + 0.5) / (len(z) * each.sum() + 1) for each in (shared, ~shared)]
        prior = (had - chances + _PRIOR_SUBJECTS * torch.where(shared, *rates)) / (others + _PRIOR_SUBJECTS)
        centres = (chances * z * reach).sum(0) / (chances * reach.square()).sum(0).clamp(min=1e-6)
        typical = centres[shared].abs().median()
        scatter = _root_mean_square((z - centres * reach)[:, shared], chances[:, shared])
        noise = _root_mean_square(z, 1 - chances)
        own = _normal(z.abs() - typical * reach, torch.hypot(scatter, 0.2 * typical)) / 2
        present = torch.where(shared, _normal(z - centres * reach, scatter), own)
        present = prior * ((1 - _ODD) * present + _ODD / (2 * z.abs().amax()))
        chances = present / (present + (1 - prior) * _normal(z, noise))
    return chances, prior


def best_f1(chances: Tensor) -> tuple[Tensor, float]:
    """The pairs with the best expected F1, and the share of them that is expected to be false."""
    ordered = chances.sort(descending=True).values
    found = ordered.cumsum(0)
    last = int((found / (torch.arange(1, len(found) + 1) + found[-1])).argmax())
    return chances >= ordered[last], 1 - found[last].item() / (last + 1)


def _root_mean_square(x: Tensor, weights: Tensor) -> Tensor:
    """No less than 1, which is a z-score's sampling noise."""
    return ((weights * x.square()).sum() / weights.sum().clamp(min=1e-6)).sqrt().clamp(min=1)


def _normal(x: Tensor, deviation: Tensor) -> Tensor:
    return (x / deviation).square_().mul_(-0.5).exp_() / (deviation * math.sqrt(2 * math.pi))
