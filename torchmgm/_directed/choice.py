"""From the tests to the arrows and their coefficients: by the posterior, by ``fdr=``, or by the lasso."""

import math

import numpy as np
import torch
from torch import Tensor

from torchmgm._base.warnings import SelectionWarning, warn
from torchmgm._directed.pilot import Orders
from torchmgm._directed.regression import lag_columns, least_squares
from torchmgm._directed.target_stacks import Stacks
from torchmgm._inference.graph import MANY_FALSE, STRONG_EVIDENCE, TestedGraph, discoveries
from torchmgm._inference.posterior import edge_probabilities, likeliest_graph
from torchmgm._priors import weighing
from torchmgm._priors.given import Prior
from torchmgm._series import lassos
from torchmgm._series.lassos import Stack


def by_fdr(z: Tensor, fdr: float, prior: Prior | None) -> TestedGraph:
    return discoveries(z, ~torch.eye(len(z), dtype=torch.bool), fdr, prior, signed=False)


def by_posterior(z: Tensor, prior: Prior | None) -> TestedGraph:
    """The best expected F1. That is never the empty graph, so where noise may be all, an arrow must be probable."""
    tested, odds = z != 0, None
    probabilities, log_bayes_factor = edge_probabilities(z, tested, signed=False)
    if prior is not None:
        beliefs = weighing.weigh(prior, probabilities, tested)
        probabilities, odds = beliefs.after, beliefs.odds
    may_be_noise = log_bayes_factor < STRONG_EVIDENCE
    arrows, expected_fdr = likeliest_graph(probabilities, tested & (probabilities > 0.5 * may_be_noise), odds)
    if may_be_noise or expected_fdr > MANY_FALSE:
        doubt = f"about {expected_fdr:.0%} of the arrows are expected to be false"
        doubt = "the data show little evidence of any arrow" if may_be_noise else doubt
        warn(f"{doubt}. Use fdr= for a graph with error control.", SelectionWarning)
    return TestedGraph(arrows, expected_fdr, odds)


def penalty_odds(z: Tensor, prior: Prior) -> Tensor:
    """``(p, p)``, to divide a penalty by."""
    if prior.likely is None:
        return prior.odds
    return weighing.penalty_odds(prior.likely, edge_probabilities(z, z != 0, signed=False)[0], z != 0)


def by_lasso(stack: Stack, orders: Orders, lam: float, odds: Tensor | None) -> Tensor:
    """Each target's coefficients on the stack, which minimise ``½ E[e²] + λ Σ |θ| / odds`` with its own lags free."""
    lag_of = torch.arange(len(stack.gram)) // stack.nodes
    in_reach = torch.where(lag_of <= torch.tensor(orders.lags)[:, None], 1.0, math.inf).double()
    return lassos.separate_lassos(stack, lam, lassos.penalty_weights(in_reach, stack.nodes, odds))


def refit(stack: Stacks, orders: Orders, arrows: Tensor) -> Tensor:
    """The same by least squares, on its own past and its sources'."""
    columns, rows = lag_columns(stack.nodes, orders.own_lags), []
    for target, lags in enumerate(orders.lags):
        regressors = np.r_[columns[target], columns[arrows[:, target].numpy(), :lags].ravel()]
        rows.append(least_squares(stack.gram_of(target, lags), target, regressors))
    return torch.from_numpy(np.stack(rows))
