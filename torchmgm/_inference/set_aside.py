"""From a mode's moments to its edge tests, with lost directions and hidden sources set aside."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchmgm._base.matrices import correlation_form, node_scales, pairs
from torchmgm._base.memory import require_memory
from torchmgm._base.validation import mode_label, shorten
from torchmgm._base.warnings import warn
from torchmgm._inference import latent
from torchmgm._inference.coherence import coherence_scores
from torchmgm._inference.edge_tests import PLENTY, EdgeTests, band_tests, plain_tests, widened
from torchmgm._inference.low_rank import median_of_noise
from torchmgm._inference.nulls import Spectrum
from torchmgm._moments.record import Moments

_LOST_WHOLE = 0.48  # a node's share in the nulls; each of two tied nodes has a half
_FAINT = 0.02  # an eigenvalue of the correlation matrix


class TooMuchLost(Exception):
    """No sparse graph can be told from what is left. The message gives the likely cause, and what to do.

    Attributes:
        tests: what could be set aside all the same, if anything.
    """

    def __init__(self, message: str, tests: EdgeTests | None = None) -> None:
        super().__init__(message)
        self.tests = tests


def edge_tests_of(moments: Moments, mode: int, directions: int | str, lagged: bool = False) -> EdgeTests:
    """``directions`` is how many to set aside, or ``"auto"``."""
    tests = _tests(moments, mode, directions if isinstance(directions, int) else None, lagged)
    return widened(tests, moments.excess.get(mode), lagged)


def _tests(moments: Moments, mode: int, count: int | None, lagged: bool) -> EdgeTests:
    gram, size = moments.grams[mode], moments.effective_sizes[mode]
    live = gram.diagonal().real.nonzero()[:, 0]
    if count and 2 * count > len(live):
        raise ValueError(f"latent={count} is more than half of the {len(live)} {mode_label(mode)} nodes that vary")
    if count == 0 or len(live) < 3:
        return plain_tests(gram, size, lagged)
    require_memory(16 * gram.numel(), torch.device("cpu"), f"finding the lost directions of {len(gram):,} nodes")
    ones = (moments.units(mode) / node_scales(gram))[live].cpu().numpy()
    spectrum = Spectrum(correlation_form(gram)[live][:, live].cpu().numpy(), ones)
    lost = _count_lost(moments, mode, spectrum)
    if size < (1 if gram.is_complex() else PLENTY) * (len(live) - lost):
        # A hidden source is then far below the tests' noise, and their lassos cannot exploit a null.
        if count and count > lost:
            warn(f"there are too few observations for latent={count} among the {mode_label(mode)} nodes")
        patterns = _patterns(spectrum.projected(lost) / ones[:, None], live, gram)
        return replace(plain_tests(gram, size, lagged), patterns=patterns)
    freedom = size - len(live) + lost
    model = latent.best_model(spectrum, lost, freedom, count)
    tests = _tests_under(model, moments, mode, ones, lagged) if model.directions else plain_tests(gram, size, lagged)
    if lagged:
        # Mixing at zero lag leaves a dense real part, and a term that is fitted to it can invent lags.
        precision = _among_all(spectrum.inverse(spectrum.exact), live, gram)
        direct = band_tests(gram, precision, freedom - lost + spectrum.exact, lagged)
        if model.fits:
            return replace(tests, z=tests.z.minimum(direct.z))
        return replace(direct, patterns=_patterns(spectrum.projected(spectrum.exact) / ones[:, None], live, gram))
    faint = int((spectrum.values < _FAINT).sum())
    if 3 * faint > len(live) and model.fit.width > 1.5 and _is_dense(torch.from_numpy(spectrum.inverse(lost)), freedom):
        # So much is nearly lost that what remains ties every pair together.
        is_referenced = (spectrum.correlation.real @ (1 / ones)) @ (1 / ones) < 5 * _FAINT * (ones**-2).sum()
        salvage = _with_reference(tests, gram, live, ones) if is_referenced else None
        raise TooMuchLost(_diagnosis(moments, mode, len(live) - faint, len(live)), salvage)
    if _is_dense(tests.partial[live][:, live], freedom):
        warn(
            f"the {mode_label(mode)} pairs outside any sparse graph are nearly as strong as those in it, so many edges "
            "may be false. More components may have been removed, or more sources be shared, than can be set aside."
        )
    _warn_of_limits(moments, mode, model, count, live[(abs(model.account.nulls) ** 2).sum(1) > _LOST_WHOLE])
    return tests


def _tests_under(model: latent.Model, moments: Moments, mode: int, ones: np.ndarray, lagged: bool) -> EdgeTests:
    gram = moments.grams[mode]
    live, scales = gram.diagonal().real.nonzero()[:, 0], node_scales(gram)
    precision = latent.completed_precision(model)
    covariance = np.linalg.inv(precision)
    partial = -correlation_form(_among_all(precision, live, gram)).fill_diagonal_(0)
    z = _among_all(latent.scores(model), live, gram)
    if gram.is_complex():
        z = coherence_scores(z / model.root, model.root**2, lagged)
    completed = _among_all(covariance, live, gram)
    keeps_units = moments.plan.scale in ("center", "none")
    completed = completed * scales.outer(scales) if keeps_units else correlation_form(completed)
    return EdgeTests(z, partial, completed, _patterns(latent.patterns(model, covariance) / ones[:, None], live, gram))


def _is_dense(precision: Tensor, freedom: float) -> bool:
    """Judged by the median pair, which among a dozen nodes or more is no edge."""
    partial = correlation_form(precision)
    variance = (pairs(partial.abs()).median().item() / median_of_noise(partial.is_complex())) ** 2
    return len(partial) >= 12 and variance > max(latent.UNEXPLAINED / len(partial), 4 / freedom)


def _with_reference(tests: EdgeTests, gram: Tensor, live: Tensor, ones: np.ndarray) -> EdgeTests:
    """A common source as strong as the signal takes the average's place, which undoes its negative correlations."""
    scales = node_scales(gram)
    common = _among_all(np.outer(ones, ones) / np.square(ones).mean(), live, gram)
    restored = correlation_form(correlation_form(gram) + common) * scales.outer(scales)
    return replace(tests, gram=restored, patterns=_patterns(np.ones((len(live), 1)), live, gram))


def _count_lost(moments: Moments, mode: int, spectrum: Spectrum) -> int:
    """Few observations make small eigenvalues too, and those are no loss."""
    nodes, size = len(spectrum), moments.effective_sizes[mode]
    lost = spectrum.count_nulls() if size >= PLENTY * nodes else spectrum.exact
    if 2 * (nodes - lost) < min(nodes, size):
        raise TooMuchLost(_diagnosis(moments, mode, nodes - lost, nodes))
    return lost if size >= nodes else 0


def _diagnosis(moments: Moments, mode: int, rank: int, nodes: int) -> str:
    stated = [step for step in moments.plan.history if ("low-pass" if mode else "MaxFilter") in step]
    if mode == 0:
        guess = "MaxFilter, a PCA, or the removal of many ICA components"
        advice = f"Keep well under {rank} of the nodes with channels=, or use data from before that step"
    else:
        guess = "a sharp filter"
        advice = f'Keep one time point in {math.ceil(1.25 * nodes / rank)}, or pass modes="row"'
    return (
        f"too much is lost for any {mode_label(mode)} graph: the {nodes} nodes are linearly dependent, or nearly, "
        f"with a rank of about {rank}. The likely cause is {stated[0] if stated else guess}. {advice}"
    )


def _warn_of_limits(moments: Moments, mode: int, model: latent.Model, asked: int | None, lost_whole: Tensor) -> None:
    label, nodes = mode_label(mode), len(model.matrix)
    if asked and asked < model.directions:
        warn(f"the {label} nodes lack {model.directions} directions, so that many were set aside, not latent={asked}")
    if model.size and nodes < 8 + 3 * model.size:
        warn(
            f"{nodes} {label} nodes are few to have {model.directions} of their directions set aside. Other graphs "
            "may fit what is left as well, so more edges may be false than the tests say."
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
