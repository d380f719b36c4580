"""From a mode's moments to its edge tests, with lost directions and hidden sources set aside."""

import math

import numpy as np
import torch
from torch import Tensor

from torchmgm._base.matrices import correlation_form, node_scales
from torchmgm._base.memory import require_memory
from torchmgm._base.validation import mode_label, shorten
from torchmgm._base.warnings import warn
from torchmgm._inference import latent, nulls
from torchmgm._inference.coherence import coherence_scores
from torchmgm._inference.edge_tests import PLENTY, EdgeTests, plain_tests
from torchmgm._moments.record import Moments

_LOST_WHOLE = 0.6  # a node's share in the nulls; each of two tied nodes has a half


class TooMuchLost(Exception):
    """No sparse graph can be told from what is left. The message gives the likely cause, and what to do."""


def edge_tests_of(moments: Moments, mode: int, directions: int | str, lagged: bool = False) -> EdgeTests:
    """``directions`` is how many to set aside, or ``"auto"``."""
    gram, size = moments.grams[mode], moments.effective_sizes[mode]
    live = gram.diagonal().real.nonzero()[:, 0]
    if isinstance(directions, int) and 2 * directions > len(live):
        raise ValueError(f"latent={directions} is more than half of the {len(live)} {mode_label(mode)} nodes that vary")
    if directions == 0 or len(live) < 3:
        return plain_tests(gram, size, lagged)
    require_memory(16 * gram.numel(), torch.device("cpu"), f"finding the lost directions of {len(gram):,} nodes")
    scales = node_scales(gram)[live]
    correlation = (gram[live][:, live] / scales.outer(scales)).cpu().numpy()
    ones = (moments.units(mode)[live] / scales).cpu().numpy()
    values, vectors = np.linalg.eigh(correlation)
    lost = _count_lost(moments, mode, values, vectors)
    freedom = size - len(live) + lost
    if size < (1 if gram.is_complex() else PLENTY) * (len(live) - lost):
        # A hidden source is then far below the tests' noise, and their lassos cannot exploit a null.
        if isinstance(directions, int) and directions > lost:
            warn(f"there are too few observations for latent={directions} among the {mode_label(mode)} nodes")
        tests = plain_tests(gram, size, lagged)
        return EdgeTests(tests.z, tests.partial, gram, _patterns(vectors[:, :lost] * ones[:, None], live, gram))
    accounts = nulls.accounts(correlation, values, vectors, lost, ones)
    model = latent.best_model(accounts, freedom, directions if isinstance(directions, int) else None)
    if not model.directions:
        return plain_tests(gram, size, lagged)
    _warn_of_limits(moments, mode, model, directions, live[(abs(vectors[:, :lost]) ** 2).sum(1) > _LOST_WHOLE])

    precision = latent.completed_precision(model)
    covariance = np.linalg.inv(precision)
    partial = -correlation_form(_among_all(precision, live, gram)).fill_diagonal_(0)
    z = _among_all(latent.scores(model), live, gram)
    if gram.is_complex():
        z = coherence_scores(z / math.sqrt(freedom), freedom, lagged)
    completed = _among_all(covariance, live, gram)
    if moments.plan.scale in ("center", "none"):
        completed = completed * node_scales(gram).outer(node_scales(gram))
    else:
        completed = correlation_form(completed)
    return EdgeTests(z, partial, completed, _patterns(latent.patterns(model, covariance) / ones[:, None], live, gram))


def _count_lost(moments: Moments, mode: int, values: np.ndarray, vectors: np.ndarray) -> int:
    """Few observations make small eigenvalues too, and those are no loss."""
    nodes, size = len(values), moments.effective_sizes[mode]
    lost = nulls.count_nulls(values, vectors) if size >= PLENTY * nodes else int((values < nulls.NULL).sum())
    if 2 * (nodes - lost) < min(nodes, size):
        raise TooMuchLost(_diagnosis(moments, mode, nodes - lost, nodes))
    return lost if size >= nodes else 0


def _diagnosis(moments: Moments, mode: int, rank: int, nodes: int) -> str:
    history = moments.plan.history
    if mode == 0:
        causes = [each for each in history if "filter at" not in each]
        cause = causes[0] if causes else "MaxFilter, a PCA, or the removal of many ICA components"
        advice = f"Keep well under {rank} of the nodes with channels=, or use data from before that step"
    else:
        causes = [each for each in history if "filter at" in each]
        cause = causes[0] if causes else "a sharp filter"
        advice = f'Keep one time point in {math.ceil(1.25 * nodes / rank)}, or pass modes="row"'
    return (
        f"too much is lost for any {mode_label(mode)} graph: the {nodes} nodes are linearly dependent, with a rank of "
        f"about {rank}. The likely cause is {cause}. {advice}"
    )


def _warn_of_limits(moments: Moments, mode: int, model: latent.Model, asked: int | str, lost_whole: Tensor) -> None:
    label, nodes = mode_label(mode), len(model.matrix)
    if isinstance(asked, int) and asked < model.directions:
        warn(f"the {label} nodes lack {model.directions} directions, so that many were set aside, not latent={asked}")
    if 5 * model.directions > nodes and model.directions > 1:
        warn(
            f"{model.directions} directions were set aside among only {nodes} {label} nodes. Other graphs may fit "
            "what is left as well, so more edges may be false than the tests say."
        )
    if len(lost_whole):
        names = moments.plan.names[mode] if moments.plan.names else range(moments.plan.shape[mode])
        warn(
            f"{label} {shorten(names[node] for node in lost_whole.tolist())}: little but a mix of other nodes, as "
            "after interpolation. Such a node's own edges cannot be found, and its neighbours may be joined instead."
        )


def _among_all(matrix: np.ndarray, live: Tensor, like: Tensor) -> Tensor:
    """Exactly Hermitian, with zeros for the constant nodes."""
    values = torch.from_numpy(matrix + matrix.conj().T).to(like) / 2
    return torch.zeros_like(like).index_put_((live[:, None], live), values)


def _patterns(columns: np.ndarray, live: Tensor, like: Tensor) -> Tensor:
    """Of unit length, with the largest entry positive."""
    peaks = np.take_along_axis(columns, abs(columns).argmax(0)[None], 0)
    columns = columns / peaks / np.linalg.norm(columns / peaks, axis=0)
    return like.new_zeros(len(like), columns.shape[1]).index_put_((live,), torch.from_numpy(columns).to(like))
