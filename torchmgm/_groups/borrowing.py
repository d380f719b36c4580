"""Each subject's graph, with the other subjects as its prior.

A subject has or lacks each edge. One that it has scatters round the pair's typical strength, and one that it lacks
round zero. How often subjects have the group's edges, and others of their own, is learnt from the data, so subjects
that share little borrow little.
"""

import math

import torch
from torch import Tensor

_ROUNDS = 15
_PRIOR_SUBJECTS = 10.0  # the weight of a pair's class beside the subjects that were seen
_ODD = 0.02  # the share of edges that may have any strength and sign


def edge_chances(z: Tensor, sizes: Tensor, shared: Tensor, lone: Tensor, signed: bool) -> tuple[Tensor, Tensor]:
    """Each edge's chance in each subject, after and before seeing that subject's z-score.

    ``z`` and ``lone``, the graphs that subjects have alone, are ``(subjects, pairs)``; ``shared`` is the group's graph.
    Unless ``signed``, ``z`` holds sizes.
    """
    z, reach = z.float(), (sizes / sizes.mean()).sqrt().float()[:, None]
    chances, odd = _start(z, reach, shared, lone), _ODD / (2 * z.abs().amax())
    for _ in range(_ROUNDS):
        had = chances.sum(0)
        usual, unusual = ((had[each].sum() + 0.5) / (len(z) * each.sum() + 1) for each in (shared, ~shared))
        prior = (had - chances + _PRIOR_SUBJECTS * usual.where(shared, unusual)) / (len(z) - 1 + _PRIOR_SUBJECTS)
        centres = _centres(z, reach, chances)
        scatter = _deviation((z - centres * reach)[:, shared], chances[:, shared])
        strength = (
            had * centres.abs().where(shared, 0) + (chances * z.abs() / reach).sum(0) * ~shared
        ).sum() / had.sum()
        excess = z.abs() - strength * reach
        present = _normal(excess, _deviation(excess, chances)) / 2
        present[:, shared] = _normal((z - centres * reach)[:, shared], scatter)
        if not signed:  # each density here is of both signs, but a shared edge's would lie wholly on one
            present[:, shared] = (present[:, shared] + _normal((z + centres * reach)[:, shared], scatter)) / 2
        present = prior * ((1 - _ODD) * present + odd)
        chances = present / (present + (1 - prior) * _normal(z, _deviation(z, 1 - chances)))
    return chances, prior


def best_f1(chances: Tensor) -> tuple[Tensor, float]:
    """The pairs with the best expected F1, and the share of them that is expected to be false."""
    ordered = chances.sort(descending=True).values
    found = ordered.cumsum(0)
    last = int((found / (torch.arange(1, len(found) + 1) + found[-1])).argmax())
    return chances >= ordered[last], 1 - found[last].item() / (last + 1)


def _start(z: Tensor, reach: Tensor, shared: Tensor, lone: Tensor) -> Tensor:
    """Everyone has a shared edge, unless the lone graphs explain the pair with a quarter of the error."""
    everyone, own = torch.ones_like(z), lone.float()
    together, apart = ((z - each * reach * _centres(z, reach, each)).square().mean(0) for each in (everyone, own))
    return torch.where(shared & (together < 4 * apart), everyone, own)


def _centres(z: Tensor, reach: Tensor, chances: Tensor) -> Tensor:
    """Each pair's z-score in a subject of average size that has the edge."""
    return (chances * z * reach).sum(0) / (chances * reach.square()).sum(0).clamp(min=1e-6)


def _deviation(x: Tensor, weights: Tensor) -> Tensor:
    """No less than 1, which is a z-score's sampling noise."""
    return ((weights * x.square()).sum() / weights.sum().clamp(min=1e-6)).sqrt().clamp(min=1)


def _normal(x: Tensor, deviation: Tensor) -> Tensor:
    return (x / deviation).square_().mul_(-0.5).exp_() / (deviation * math.sqrt(2 * math.pi))
