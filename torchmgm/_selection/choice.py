"""From the settings to each mode's penalty, and to its edges where tests decide them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmgm._base.matrices import node_scales
from torchmgm._base.validation import mode_label
from torchmgm._base.warnings import SelectionWarning, warn
from torchmgm._estimate.methods import Estimator
from torchmgm._estimate.settings import CROSS_VALIDATIONS, Settings
from torchmgm._selection import criteria, edge_tests, resampling
from torchmgm._selection.posterior import best_expected_f1
from torchmgm._selection.record import Selection
from torchmgm._solvers import lasso
from torchmgm._solvers.solutions import Solutions

_STRONG_EVIDENCE = math.log(10)
_MANY_FALSE = 1 / 3
_MANY_NODES, _TOO_DENSE = 20, 1 / 3  # a smaller graph may well be that dense
_WEAKEST_EDGE = 0.1  # as a correlation; above what one removed direction adds among tens of nodes


@dataclass
class Choice:
    """One mode's selection, and its coefficients where tests rather than a penalty decide the graph."""

    selection: Selection
    refit: Solutions | None = None


def choose(estimator: Estimator, settings: Settings) -> dict[int, Choice]:
    modes = settings.wanted_modes(len(estimator.summary.shape))
    if settings.fdr is not None:
        return {mode: _by_fdr(estimator, mode, settings.fdr) for mode in modes}
    if settings.criterion == "bayes":
        return {mode: _by_posterior(estimator, mode) for mode in modes}
    return {mode: Choice(selection) for mode, selection in _choose_penalties(estimator, settings, modes).items()}


def _choose_penalties(estimator: Estimator, settings: Settings, modes: tuple[int, ...]) -> dict[int, Selection]:
    criterion, rule = settings.criterion, settings.rule
    if criterion == "lam":
        return {mode: Selection(_float64(settings.of_mode("lam", mode))) for mode in modes}
    if criterion == "density":
        return {mode: criteria.by_density(estimator, mode, settings.of_mode("density", mode), rule) for mode in modes}
    grids = {mode: _float64(settings.lams) if settings.lams else estimator.grid(mode) for mode in modes}
    if criterion in CROSS_VALIDATIONS:
        return resampling.by_cross_validation(
            estimator,
            grids,
            settings.folds,
            settings.seed,
            per_node="node" in criterion,
            one_se="1se" in criterion,
        )
    if criterion == "stars":
        return resampling.by_stars(estimator, grids, settings.subsamples, settings.instability, rule, settings.seed)
    return {mode: criteria.by_ebic(estimator, mode, grids[mode], settings.gamma, rule) for mode in modes}


def _by_fdr(estimator: Estimator, mode: int, fdr: float) -> Choice:
    gram = estimator.gram(mode)
    z = edge_tests.z_scores(gram, estimator.effective_size(mode))
    edges = edge_tests.benjamini_hochberg(edge_tests.p_values(z), fdr) & (z != 0)
    if doubt := _reason_to_doubt(estimator, mode, edges):
        warn(f"{doubt}, so do not rely on fdr={fdr}. Pass lam= or density= for its strongest edges.", SelectionWarning)
    return Choice(Selection(_float64(0.0)), _refit(gram, edges))


def _by_posterior(estimator: Estimator, mode: int) -> Choice:
    gram, size = estimator.gram(mode), estimator.effective_size(mode)
    if doubt := _reason_to_doubt(estimator, mode):
        return _without_tests(gram, size, doubt)
    best = best_expected_f1(edge_tests.sharpened(gram, edge_tests.z_scores(gram, size), size))
    if doubt := _reason_to_doubt(estimator, mode, best.edges):
        return _without_tests(gram, size, doubt)
    if best.evidence < _STRONG_EVIDENCE and best.edges.any():
        warn(
            f"the data show little evidence of any {mode_label(mode)} edge: the {int(best.edges.sum()) // 2} returned "
            "are best guesses, and noise alone can give as many. Use fdr= for a graph with error control.",
            SelectionWarning,
        )
    elif best.expected_fdr > _MANY_FALSE:
        warn(
            f"about {best.expected_fdr:.0%} of the {mode_label(mode)} edges are expected to be false. "
            "Use fdr= for a graph with error control.",
            SelectionWarning,
        )
    return Choice(Selection(_float64(0.0), expected_fdr=best.expected_fdr), _refit(gram, best.edges))


def _reason_to_doubt(estimator: Estimator, mode: int, edges: Tensor | None = None) -> str | None:
    """A reference or a filter that ties the nodes together makes nearly every pair test as an edge."""
    if mode in estimator.summary.dependent:
        return f"edge tests do not hold among the linearly dependent {mode_label(mode)} nodes"
    if edges is not None and len(edges) >= _MANY_NODES and (density := edges.double().mean().item()) > _TOO_DENSE:
        return (
            f"edge tests join {density:.0%} of the {mode_label(mode)} pairs: either the graph is not sparse, "
            "or a common reference or a filter ties the nodes together"
        )
    return None


def _refit(gram: Tensor, edges: Tensor) -> Solutions:
    """Least squares on each node's neighbours."""
    coef = lasso.solve_on_support(gram, edges, gram)
    scales = node_scales(gram)
    violation = (lasso.gradient(gram, coef) * edges / scales.outer(scales)).abs().max().item()
    return Solutions.of_steps([coef.to_sparse()], violation)


def _without_tests(gram: Tensor, size: float, doubt: str) -> Choice:
    """Keep only the strong edges."""
    lam = max(_WEAKEST_EDGE, math.sqrt(2 * math.log(len(gram)) / size)) * gram.diagonal().mean().item()
    warn(f"{doubt}. The graph is the lasso's at lam={lam:.3g}; pass lam= or density= for another.", SelectionWarning)
    return Choice(Selection(_float64(lam)))


def _float64(values: float | tuple[float, ...]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
