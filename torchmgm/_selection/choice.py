"""From the settings to each mode's penalty, and to its edges where tests decide them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmgm._estimate.methods import Estimator
from torchmgm._estimate.settings import CROSS_VALIDATIONS, Settings
from torchmgm._selection import criteria, edge_tests, resampling
from torchmgm._selection.posterior import best_expected_f1
from torchmgm._selection.record import Selection
from torchmgm._solvers import lasso
from torchmgm._solvers.solutions import Solutions
from torchmgm._validation import mode_label
from torchmgm._warnings import SelectionWarning, warn

_STRONG_EVIDENCE = math.log(10)
_WEAKEST_EDGE = 0.1  # as a correlation; above what one removed direction adds among tens of nodes


@dataclass
class Choice:
    """One mode's selection, and its coefficients where tests rather than a penalty decide the graph."""

    selection: Selection
    refit: Solutions | None = None


def choose(estimator: Estimator, settings: Settings) -> dict[int, Choice]:
    modes = settings.wanted_modes(len(estimator.summary.shape))
    if settings.criterion in ("fdr", "bayes"):
        return {mode: _by_tests(estimator, mode, settings.fdr) for mode in modes}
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


def _by_tests(estimator: Estimator, mode: int, fdr: float | None) -> Choice:
    gram, size = estimator.gram(mode), estimator.effective_size(mode)
    if fdr is None and mode in estimator.summary.dependent:
        return _without_tests(gram, size, mode)
    z, lam = edge_tests.z_scores(gram, size), _float64(0.0)
    if fdr is not None:
        edges = edge_tests.benjamini_hochberg(edge_tests.p_values(z), fdr) & (z != 0)
        return Choice(Selection(lam), _refit(gram, edges))
    best = best_expected_f1(edge_tests.sharpened(gram, z, size))
    if best.evidence < _STRONG_EVIDENCE and best.edges.any():
        warn(
            f"the data show little evidence of any {mode_label(mode)} edge: the {int(best.edges.sum()) // 2} returned "
            "are best guesses, and noise alone can give as many. Use fdr= for a graph with error control.",
            SelectionWarning,
        )
    return Choice(Selection(lam, expected_fdr=best.expected_fdr), _refit(gram, best.edges))


def _refit(gram: Tensor, edges: Tensor) -> Solutions:
    """Least squares on each node's neighbours."""
    coef = lasso.solve_on_support(gram, edges, gram)
    scales = lasso.node_scales(gram)
    violation = (lasso.gradient(gram, coef) * edges / scales.outer(scales)).abs().max().item()
    return Solutions.of_steps([coef.to_sparse()], violation)


def _without_tests(gram: Tensor, size: float, mode: int) -> Choice:
    """Among linearly dependent nodes nearly every pair tests as an edge, so keep only the strong ones."""
    lam = max(_WEAKEST_EDGE, math.sqrt(2 * math.log(len(gram)) / size)) * gram.diagonal().mean().item()
    warn(
        f"edge tests do not hold among linearly dependent nodes, so the {mode_label(mode)} graph is the lasso's "
        f"at lam={lam:.3g}. Pass lam= or density= for another.",
        SelectionWarning,
    )
    return Choice(Selection(_float64(lam)))


def _float64(values: float | tuple[float, ...]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
