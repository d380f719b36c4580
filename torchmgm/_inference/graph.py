"""From the edge tests to a graph, with a warning wherever it should not be trusted."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchmgm._base.matrices import node_scales
from torchmgm._base.validation import mode_label
from torchmgm._base.warnings import SelectionWarning, warn
from torchmgm._inference import edge_tests
from torchmgm._inference.posterior import best_expected_f1
from torchmgm._moments.record import Moments
from torchmgm._solvers import lasso
from torchmgm._solvers.solutions import Solutions

_STRONG_EVIDENCE = math.log(10)
_MANY_FALSE = 1 / 3
_MANY_NODES, _TOO_DENSE = 20, 1 / 3  # a smaller graph may well be that dense
_WEAKEST_EDGE = 0.1  # as a correlation; above what one removed direction adds among tens of nodes


@dataclass(frozen=True)
class TestedGraph:
    """``refit`` is least squares on each node's neighbours."""

    refit: Solutions
    expected_fdr: float | None = None


def by_fdr(moments: Moments, mode: int, tests: edge_tests.EdgeTests, fdr: float) -> TestedGraph:
    gram = moments.grams[mode]
    z = tests.z
    edges = edge_tests.benjamini_hochberg(edge_tests.p_values(z), fdr) & (z != 0)
    if doubt := _reason_to_doubt(moments, mode, edges):
        warn(f"{doubt}, so do not rely on fdr={fdr}. Pass lam= or density= for its strongest edges.", SelectionWarning)
    return TestedGraph(_refit(gram, edges))


def by_posterior(moments: Moments, mode: int, tests: edge_tests.EdgeTests) -> TestedGraph | float:
    """Where the tests do not hold, a penalty for the lasso instead."""
    gram, size = moments.grams[mode], moments.effective_sizes[mode]
    if doubt := _reason_to_doubt(moments, mode):
        return _without_tests(gram, size, doubt)
    best = best_expected_f1(edge_tests.sharpened(gram, tests.z, size))
    if doubt := _reason_to_doubt(moments, mode, best.edges):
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
    return TestedGraph(_refit(gram, best.edges), best.expected_fdr)


def _reason_to_doubt(moments: Moments, mode: int, edges: Tensor | None = None) -> str | None:
    """A reference or a filter that ties the nodes together makes nearly every pair test as an edge."""
    if mode in moments.dependent:
        return f"edge tests do not hold among the linearly dependent {mode_label(mode)} nodes"
    if edges is not None and len(edges) >= _MANY_NODES and (density := edges.double().mean().item()) > _TOO_DENSE:
        return (
            f"edge tests join {density:.0%} of the {mode_label(mode)} pairs: either the graph is not sparse, "
            "or a common reference or a filter ties the nodes together"
        )
    return None


def _refit(gram: Tensor, edges: Tensor) -> Solutions:
    coef = lasso.solve_on_support(gram, edges, gram)
    scales = node_scales(gram)
    violation = (lasso.gradient(gram, coef) * edges / scales.outer(scales)).abs().max().item()
    return Solutions.of_steps([coef.to_sparse()], violation)


def _without_tests(gram: Tensor, size: float, doubt: str) -> float:
    """Keep only the strong edges."""
    lam = max(_WEAKEST_EDGE, math.sqrt(2 * math.log(len(gram)) / size)) * gram.diagonal().mean().item()
    warn(f"{doubt}. The graph is the lasso's at lam={lam:.3g}; pass lam= or density= for another.", SelectionWarning)
    return lam
