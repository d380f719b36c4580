"""The graph that subjects share, from their own partial correlations."""

import torch
from scipy import stats
from torch import Tensor

from torchmgm._groups.estimates import square
from torchmgm._inference.posterior import best_expected_f1


def mean_pvalues(partial: Tensor) -> Tensor:
    """For ``(subjects, pairs)``, Student's test of a zero mean; Hotelling's if the values are complex."""
    count, mean = len(partial), partial.mean(0)
    variance = partial.var(0)
    if not partial.is_complex():
        ratio, dimensions = mean.square() / variance, 1
    else:
        skew = (partial - mean).square().sum(0) / (count - 1)  # with the variance, it fixes the 2 × 2 covariance
        ratio = 2 * (variance * mean.abs().square() - (skew.conj() * mean.square()).real)
        ratio, dimensions = ratio / (variance.square() - skew.abs().square()), 2
    statistic = ratio.nan_to_num(0.0).abs() * count * (count - dimensions) / (dimensions * (count - 1))
    return torch.from_numpy(stats.f.sf(statistic.numpy(), dimensions, count - dimensions))


def shared_edges(partial: Tensor, pvalues: Tensor) -> Tensor:
    """``(pairs,)`` bool: the means that stand out from the rest, and that do not rest on a few subjects."""
    error = (partial.var(0).median() / len(partial)).sqrt()
    edges = best_expected_f1(square(partial.mean(0) / error, 0)).edges
    return edges[torch.ones_like(edges).triu(1)] & (pvalues < 0.05)
