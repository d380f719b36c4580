"""A test for each edge (Liu 2013; Lyu et al. 2019), and false discovery control."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmgm._base.matrices import correlation_form, eigenvalues_exceed, for_products, numerical_rank, pairs
from torchmgm._base.memory import require_memory
from torchmgm._inference.coherence import coherence_scores, widened_coherence
from torchmgm._solvers import lasso, nodewise

PLENTY = 1.5  # observations for each node, from which the Gram matrix is simply inverted
_LIKELY, _MOST_NEIGHBOURS = 1.5, 200


@dataclass(frozen=True)
class EdgeTests:
    """One mode's tests, after some directions were set aside.

    Attributes:
        z: ``(p, p)``, near N(0, 1) where there is no edge. It has the edge's sign, but none for a band.
        partial: ``(p, p)`` partial correlations, or a band's partial coherencies; not shrunk, with a zero diagonal.
        gram: the Gram matrix as it would be if nothing were lost or hidden.
        patterns: ``(p, k)``, the directions.
    """

    z: Tensor
    partial: Tensor
    gram: Tensor
    patterns: Tensor


def plain_tests(gram: Tensor, size: float, lagged: bool = False, excess: Tensor | None = None) -> EdgeTests:
    """With nothing set aside. Results of format version 1 answer from this, so its numbers must stay."""
    require_memory(10 * gram.numel(), gram.device, f"testing the edges of {len(gram):,} nodes")
    correlation = correlation_form(gram).fill_diagonal_(1)
    if gram.is_complex():
        freedom = size - int(gram.diagonal().count_nonzero())
        tests = band_tests(gram, torch.linalg.pinv(correlation, hermitian=True), freedom, lagged)
    else:
        tests = EdgeTests(*_debiased(correlation, _pilot_regressions(correlation, size), size), gram, gram[:, :0])
    return widened(tests, excess, lagged)


def widened(tests: EdgeTests, excess: Tensor | None, lagged: bool = False) -> EdgeTests:
    """Allow for pairs whose variance is ``excess`` times what the number of observations says."""
    if excess is None:
        return tests
    of_coherence = tests.gram.is_complex() and not lagged
    return replace(tests, z=widened_coherence(tests.z, excess) if of_coherence else tests.z / excess.sqrt())


def band_tests(gram: Tensor, precision: Tensor, freedom: float, lagged: bool) -> EdgeTests:
    partial = -correlation_form(precision + precision.mH).fill_diagonal_(0)
    return EdgeTests(coherence_scores(partial, freedom, lagged), partial, gram, gram[:, :0])


def _pilot_regressions(correlation: Tensor, size: float) -> Tensor:
    """As little shrinkage as the sample allows, because it leaks true edges into their neighbours' tests."""
    nodes = len(correlation)
    if size >= PLENTY * nodes and numerical_rank(correlation) == nodes:
        precision = torch.linalg.inv(correlation)
        return (-precision / precision.diagonal()[:, None]).fill_diagonal_(0)
    # A well-predicted node has little noise to guard against, so its penalty follows its residual's size.
    lam = 0.6 * math.sqrt(math.log(nodes) / size)
    first = nodewise.solve(correlation, lam)
    spare = (1 - first.count_nonzero(1) / size).clamp(min=1e-3)
    residuals = (lasso.squared_errors(correlation, for_products(first)) / spare**2).clamp(1e-4, 1).sqrt()
    return nodewise.trace(correlation, lam * residuals[:, None]).coef(0)


def _debiased(gram: Tensor, coef: Tensor, size: float) -> tuple[Tensor, Tensor]:
    """The residuals' correlation, corrected for what each node of a pair took from the other: z, and value."""
    to_residuals = for_products((-coef).fill_diagonal_(1))
    covariance = to_residuals @ (to_residuals @ gram).T.contiguous()
    variances = covariance.diagonal().clamp(min=1e-12)
    taken = coef * variances
    correlation = (covariance + taken + taken.T) / variances.outer(variances).sqrt()
    # A pair is conditioned on both nodes' neighbours, and each of those costs a degree of freedom.
    picked = (coef != 0).to(gram.dtype)
    degrees = picked.sum(1)
    freedom = size - (degrees[:, None] + degrees - for_products(picked) @ picked.T.contiguous())
    z = (correlation * freedom.clamp(min=0).sqrt()).triu(1)
    return z + z.T, correlation.triu(1) + correlation.triu(1).T


def p_values(z: Tensor) -> Tensor:
    return torch.special.erfc(z.abs() / math.sqrt(2))


def benjamini_hochberg(pvalues: Tensor, fdr: float) -> Tensor:
    """``(p, p)`` bool: the edges that hold the false discovery rate at ``fdr``."""
    ordered = pairs(pvalues).sort().values
    ranks = torch.arange(1, len(ordered) + 1, dtype=ordered.dtype, device=ordered.device)
    passing = ordered[ordered <= fdr * ranks / len(ordered)]
    return (pvalues <= (passing[-1] if len(passing) else -1)).fill_diagonal_(False)


def steadied(tests: EdgeTests, size: float) -> EdgeTests:
    """Estimates with less noise than the tests', and the same limit.

    Each is conditioned only on likely neighbours, since every other node adds noise. Conditioning seldom
    strengthens a pair, so one that is stronger than its plain correlation gives up to a standard error.
    """
    if tests.gram.is_complex() or tests.patterns.numel():
        return tests
    correlation = correlation_form(tests.gram).fill_diagonal_(1)
    likely = tests.z.abs() > _LIKELY
    if not likely.any() or likely.sum(1).max() > min(size / 2, _MOST_NEIGHBOURS):
        return tests
    z, partial = _debiased(correlation, lasso.solve_on_support(correlation, likely, correlation), size)
    kept = torch.maximum(correlation.abs() / partial.abs(), 1 - 1 / z.abs()).nan_to_num(0.0).clamp(0, 1)
    kept = kept.minimum(kept.T)  # they differ by rounding
    return replace(tests, z=z * kept, partial=partial * kept) if z.isfinite().all() else tests


def sharpened(tests: EdgeTests, size: float, excess: Tensor | None) -> Tensor:
    """The z-scores again, conditioned only on the edges that are beyond doubt, which gains a little power.

    Leaving out a doubtful neighbour is harmless only if the nodes are weakly correlated.
    """
    correlation = correlation_form(tests.gram)
    if tests.gram.is_complex() or tests.patterns.numel() or not eigenvalues_exceed(correlation, 0.25):
        return tests.z
    certain = tests.z.abs() > 2 * math.sqrt(math.log(len(correlation)))
    z, _ = _debiased(correlation, lasso.solve_on_support(correlation, certain, correlation), size)
    return widened(replace(tests, z=z), excess).z
