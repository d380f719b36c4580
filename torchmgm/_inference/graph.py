"""From the edge tests to a graph, with a warning wherever it should not be trusted."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmgm._base import rules
from torchmgm._base.matrices import for_products, node_scales, pairs
from torchmgm._base.validation import mode_label
from torchmgm._base.warnings import SelectionWarning, warn
from torchmgm._inference import edge_tests
from torchmgm._inference.coherence import as_complex, as_real
from torchmgm._inference.edge_tests import EdgeTests
from torchmgm._inference.posterior import edge_probabilities, posterior_graph
from torchmgm._priors import weighing
from torchmgm._priors.given import Prior
from torchmgm._solvers import lasso
from torchmgm._solvers.solutions import Solutions

STRONG_EVIDENCE = math.log(10)  # a log Bayes factor
MANY_FALSE = 1 / 3
_MANY_NODES, _TOO_DENSE = 20, 1 / 3  # a smaller graph may well be that dense
_WEAKEST_EDGE = 0.1  # as a correlation


@dataclass(frozen=True)
class TestedGraph:
    edges: Tensor
    expected_fdr: float | None = None
    odds: Tensor | None = None  # those of a prior that were in effect


def by_fdr(tests: EdgeTests, fdr: float, prior: Prior | None = None) -> TestedGraph:
    each_pair = torch.ones_like(tests.z, dtype=torch.bool).triu(1)
    return discoveries(tests.z, each_pair, fdr, prior, signed=not tests.gram.is_complex())


def discoveries(z: Tensor, family: Tensor, fdr: float, prior: Prior | None, *, signed: bool) -> TestedGraph:
    """Benjamini and Hochberg's procedure on the pairs of ``family``. A prior's weights divide the p-values."""
    pvalues, tested = edge_tests.p_values(z), family & (z != 0)
    if prior is None:
        return TestedGraph(edge_tests.benjamini_hochberg(pvalues, fdr, family) & (z != 0))
    beliefs = weighing.weigh(prior, edge_probabilities(z, tested, signed=signed)[0], tested)
    weights = weighing.fdr_weights(beliefs, family)
    found = edge_tests.benjamini_hochberg(torch.where(weights > 0, pvalues / weights, math.inf), fdr, family)
    return TestedGraph((found & (z != 0)) | beliefs.odds.isinf(), odds=beliefs.odds)


def odds_of_likely_pairs(tests: EdgeTests, likely: Tensor) -> Tensor:
    """``(p, p)``, to divide a penalty by."""
    tested = (tests.z != 0).triu()
    return weighing.penalty_odds(likely, edge_probabilities(tests.z, tested)[0], tested)


def by_density(tests: EdgeTests, density: float) -> TestedGraph:
    """The pairs with the strongest evidence."""
    sizes, count = tests.z.abs(), round(density * rules.pair_count(len(tests.z)))
    weakest = pairs(sizes).topk(count).values[-1] if count else math.inf
    return TestedGraph((sizes >= weakest) & (sizes > 0))


def by_posterior(
    tests: EdgeTests, size: float, excess: Tensor | None, mode: int, prior: Prior | None = None
) -> TestedGraph:
    z, is_scarce = edge_tests.scores_for_posterior(tests, size, excess), tests.are_given_neighbours
    best = posterior_graph(z, signed=not tests.gram.is_complex(), prior=prior, size=size if is_scarce else math.inf)
    if best.log_bayes_factor < STRONG_EVIDENCE and best.edges.any():
        warn(
            f"the data show little evidence of any {mode_label(mode)} edge: the {int(best.edges.sum()) // 2} returned "
            "are best guesses, and noise alone can give as many. Use fdr= for a graph with error control.",
            SelectionWarning,
        )
    elif best.expected_fdr > MANY_FALSE:
        warn(
            f"about {best.expected_fdr:.0%} of the {mode_label(mode)} edges are expected to be false. "
            "Use fdr= for a graph with error control.",
            SelectionWarning,
        )
    return TestedGraph(best.edges, best.expected_fdr, best.odds)


def density_problem(edges: Tensor, mode: int) -> str:
    """Whatever ties the nodes together, and is not of low rank, makes nearly every pair test as an edge."""
    if (
        len(edges) >= _MANY_NODES
        and (density := int(edges.count_nonzero()) / 2 / rules.pair_count(len(edges))) > _TOO_DENSE
    ):
        return (
            f"edge tests join {density:.0%} of the {mode_label(mode)} pairs: either the graph is not sparse, "
            "or a common reference or a filter ties the nodes together"
        )
    return ""


def fallback_penalty(gram: Tensor, size: float) -> float:
    """``max(0.1, √(2 log p / N))`` in the Gram matrix's units: the universal threshold, or an empirical floor."""
    return max(_WEAKEST_EDGE, math.sqrt(2 * math.log(len(gram)) / size)) * gram.diagonal().mean().item()


def refit(gram: Tensor, edges: Tensor) -> Solutions:
    """Least squares on each node's neighbours. A band's coefficients are complex, and give their sizes."""
    is_band = gram.is_complex()
    if is_band:
        gram, edges = as_real(gram), torch.tile(edges, (2, 2))
    coef, scales, (rows, columns) = lasso.solve_on_support(gram, edges, gram), node_scales(gram), edges.nonzero().T
    breaches = (for_products(coef) @ gram)[rows, columns] - gram[rows, columns]
    violation = (breaches / scales[rows] / scales[columns]).abs().max().item() if len(rows) else 0.0
    return Solutions.of_steps([(as_complex(coef).abs() if is_band else coef).to_sparse()], violation)
