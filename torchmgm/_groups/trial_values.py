"""Two sets of one subject's trials, as a value for each trial and pair.

One trial is too short for partial correlations of its own. Its value is the pooled estimate, moved to first order
towards the trial's Gram matrix. Nothing in that knows the labels, so shuffling them is an exact test.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmgm._base.matrices import pairs
from torchmgm._base.warnings import warn
from torchmgm._groups.estimates import Shrinkage, Spread, unit_factors

_SHUFFLES = 499


def trial_values(fibres: Sequence[Tensor], in_first: Tensor, size: float, lagged: bool, centred: bool) -> Tensor:
    """``(n, pairs)``, from each trial's whitened ``(p, k)`` fibres, which are together worth ``size`` observations.

    If no shuffle sets the two sets as far apart as the labels do, first order is not enough. Each set is then
    expanded round its own estimate, after losing its own evoked response if the trials are ``centred``.
    """
    grams = _grams(fibres)
    pooled = Spread.of(grams.mean(0), size)
    blind = _values(grams, pooled, Shrinkage.suiting([pooled]), lagged)
    stacked = torch.stack(list(fibres)) if centred else None
    if not (_stand_apart(blind, in_first) or (stacked is not None and _stand_apart(stacked.flatten(1), in_first))):
        return blind
    sets, share = (in_first, ~in_first), size / (len(grams) - centred)
    own = [grams[each] if stacked is None else _grams(list(stacked[each] - stacked[each].mean(0))) for each in sets]
    spreads = [Spread.of(each.mean(0), share * (len(each) - centred)) for each in own]
    shrinkage, values = Shrinkage.suiting(spreads), torch.empty_like(blind)
    if shrinkage.plentiful and max(each.null_directions for each in spreads) > pooled.null_directions:
        warn("a and b have lost different directions, as when each is cleaned by its own ICA. That alone changes edges.")
    for members, each, spread in zip(sets, own, spreads, strict=True):
        values[members] = _values(each, spread, shrinkage, lagged, freedom=len(each) - centred)
    return values


def _grams(fibres: Sequence[Tensor]) -> Tensor:
    return torch.stack([each @ each.mH / each.shape[1] for each in fibres])


def _values(grams: Tensor, spread: Spread, shrinkage: Shrinkage, lagged: bool, freedom: int | None = None) -> Tensor:
    """Trials count by their shape and not their loudness, so that one artefact does not drown the rest."""
    estimate, factors = shrinkage.estimate(spread), unit_factors(grams.mean(0))
    grams = grams * factors.outer(factors)
    energies = (grams * estimate.precision.conj()).real.sum((1, 2))
    weights = torch.where(energies > 0, energies.mean() / energies, 0.0) if freedom is None else energies**0
    changes = torch.stack([estimate.changes(gram * weight, lagged) for gram, weight in zip(grams, weights, strict=True)])
    # Trials lie nearer to an estimate that was fitted to them than new ones would.
    widening = estimate.spare**-0.5 * (1 if freedom is None else len(grams) / freedom)
    return estimate.values(lagged) + widening * (changes - changes.mean(0))


def _stand_apart(vectors: Tensor, in_first: Tensor) -> bool:
    """Whether the sets' means lie further apart than after each of some shuffles. By chance, that is once in 500."""
    vectors = vectors - vectors.mean(0)
    kernel = (vectors @ vectors.mH).real
    order = torch.rand(_SHUFFLES, len(vectors), generator=torch.Generator().manual_seed(0)).argsort()
    labels = torch.cat([in_first[None], in_first[order]]).to(kernel)
    distances = (labels @ kernel * labels).sum(1)
    return bool(distances[0] > (1 + 1e-9) * distances[1:].max())


def likeness_of_neighbours(values: Tensor, in_first: Tensor) -> float:
    """How much more successive trials of a set correlate than any two do, less three standard errors."""
    excesses, variances = [], []
    for part in (values[in_first], values[~in_first]):
        scaled = torch.nn.functional.normalize(torch.nn.functional.normalize(part - part.mean(0), dim=0))
        alike = scaled @ scaled.T
        excesses.append(alike.diagonal(1) - pairs(alike).mean())
        variances.append(pairs(alike).var(correction=0) * (len(part) - 1))
    excess = torch.cat(excesses)
    return float(excess.mean() - 3 * sum(variances) ** 0.5 / len(excess))
