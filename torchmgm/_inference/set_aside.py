"""From a mode's moments to its edge tests, with lost directions and hidden sources set aside."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchmgm._base.matrices import correlation_form, is_far_from_singular, node_scales, pairs
from torchmgm._base.memory import require_memory
from torchmgm._base.validation import mode_label, shorten
from torchmgm._base.warnings import warn
from torchmgm._inference import latent, models
from torchmgm._inference.coherence import coherence_scores
from torchmgm._inference.edge_tests import PLENTY, EdgeTests, band_tests, plain_tests, widened
from torchmgm._inference.low_rank import median_of_noise
from torchmgm._inference.models import Model
from torchmgm._inference.nulls import Spectrum
from torchmgm._moments.record import Moments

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


@dataclass(frozen=True)
class _LiveNodes:
    """The nodes of ``gram`` that vary, for which the fitting is done on the CPU; and the way back to all of them."""

    gram: Tensor
    index: Tensor

    def __len__(self) -> int:
        return len(self.index)

    def among_all(self, matrix: np.ndarray) -> Tensor:
        """Exactly Hermitian, with zeros for the constant nodes."""
        values = torch.from_numpy(matrix + matrix.conj().T).to(self.gram) / 2
        return torch.zeros_like(self.gram).index_put_((self.index[:, None], self.index), values)

    def patterns(self, columns: np.ndarray, spectrum: Spectrum) -> Tensor:
        """In the data's own units, of unit length, and with the largest entry positive."""
        columns = columns / spectrum.ones[:, None]
        columns = columns / np.take_along_axis(columns, abs(columns).argmax(0)[None], 0)
        values = torch.from_numpy(columns / np.linalg.norm(columns, axis=0)).to(self.gram)
        return self.gram.new_zeros(len(self.gram), values.shape[1]).index_put_((self.index,), values)


def _tests(moments: Moments, mode: int, count: int | None, lagged: bool) -> EdgeTests:
    gram, size = moments.grams[mode], moments.effective_sizes[mode]
    live = _LiveNodes(gram, gram.diagonal().real.nonzero()[:, 0])
    if count and 2 * count > len(live):
        raise ValueError(f"latent={count} is more than half of the {len(live)} {mode_label(mode)} nodes that vary")
    if count == 0 or len(live) < 3:
        return plain_tests(gram, size, lagged)
    correlation = correlation_form(gram)[live.index][:, live.index]
    if not count and size < PLENTY * len(live) and not gram.is_complex() and _lacks_nothing_visible(correlation, size):
        return plain_tests(gram, size)
    require_memory(16 * gram.numel(), torch.device("cpu"), f"finding the lost directions of {len(gram):,} nodes")
    ones = (moments.units(mode) / node_scales(gram))[live.index].cpu().numpy()
    spectrum = Spectrum(correlation.cpu().numpy(), ones)
    lost = _count_lost(moments, mode, spectrum)
    if size < (1 if gram.is_complex() else PLENTY) * (len(live) - lost):
        # A hidden source is then far below the tests' noise, and their lassos cannot exploit a null.
        if count and count > lost:
            warn(f"there are too few observations for latent={count} among the {mode_label(mode)} nodes")
        return replace(plain_tests(gram, size, lagged), patterns=live.patterns(spectrum.projected(lost), spectrum))

    freedom = size - len(live) + lost
    model = latent.best_model(spectrum, lost, freedom, count)
    if model.directions:
        tests = _tests_under(model, spectrum, live, moments.plan.scale in ("center", "none"), lagged)
    else:
        tests = plain_tests(gram, size, lagged)
    if lagged:
        return _without_invented_lags(tests, model, spectrum, live, size)
    faint = int((spectrum.values < _FAINT).sum())
    if 3 * faint > len(live) and model.fit.width > 1.5 and _is_dense(torch.from_numpy(spectrum.inverse(lost)), freedom):
        # So much is nearly lost that what remains ties every pair together.
        message = _diagnosis(moments, mode, len(live) - faint, len(live))
        raise TooMuchLost(message, _without_reference(tests, spectrum, live))
    if _is_dense(tests.partial[live.index][:, live.index], freedom):
        warn(
            f"the {mode_label(mode)} pairs outside any sparse graph are nearly as strong as those in it, so many edges "
            "may be false. More components may have been removed, or more sources be shared, than can be set aside."
        )
    _warn_of_limits(moments, mode, model, count, live.index[spectrum.lost_whole(model.account.nulls)])
    return tests


def _tests_under(model: Model, spectrum: Spectrum, live: _LiveNodes, keeps_units: bool, lagged: bool) -> EdgeTests:
    precision = models.completed_precision(model)
    covariance = np.linalg.inv(precision)
    partial = -correlation_form(live.among_all(precision)).fill_diagonal_(0)
    z = live.among_all(models.scores(model))
    if z.is_complex():
        z = coherence_scores(z / model.root, model.root**2, lagged)
    gram, scales = live.among_all(covariance), node_scales(live.gram)
    gram = gram * scales.outer(scales) if keeps_units else correlation_form(gram)
    return EdgeTests(z, partial, gram, live.patterns(models.patterns(model, covariance), spectrum))


def _without_invented_lags(
    tests: EdgeTests, model: Model, spectrum: Spectrum, live: _LiveNodes, size: float
) -> EdgeTests:
    """Mixing at zero lag leaves a dense real part, and a term that is fitted to that can have an imaginary one."""
    precision = live.among_all(spectrum.inverse(spectrum.exact))
    direct = band_tests(live.gram, precision, size - len(live) + spectrum.exact, lagged=True)
    if model.fits:
        return replace(tests, z=tests.z.minimum(direct.z))
    return replace(direct, patterns=live.patterns(spectrum.projected(spectrum.exact), spectrum))


def _is_dense(precision: Tensor, freedom: float) -> bool:
    """Judged by the median pair, which among a dozen nodes or more is no edge."""
    partial = correlation_form(precision)
    variance = (pairs(partial.abs()).median().item() / median_of_noise(partial.is_complex())) ** 2
    return len(partial) >= 12 and variance > max(latent.UNEXPLAINED / len(partial), 4 / freedom)


def _without_reference(tests: EdgeTests, spectrum: Spectrum, live: _LiveNodes) -> EdgeTests | None:
    """If the nodes' average is faint, a source as strong as the signal takes its place and ends its negative pull."""
    ones, scales = spectrum.ones, node_scales(live.gram)
    if (1 / ones) @ spectrum.correlation.real @ (1 / ones) > 5 * _FAINT * (ones**-2).sum():
        return None
    restored = live.among_all(spectrum.correlation + np.outer(ones, ones) / np.square(ones).mean())
    gram = correlation_form(restored) * scales.outer(scales)
    return replace(tests, gram=gram, patterns=live.patterns(ones[:, None], spectrum))


def _lacks_nothing_visible(correlation: Tensor, size: float) -> bool:
    """Spares the eigenvalues. With fewer observations than nodes, only a loss of half of them could show."""
    nodes = len(correlation)
    some = torch.linspace(
        0, nodes - 1, nodes if size >= nodes else math.ceil(size / 2), device=correlation.device
    ).long()
    return is_far_from_singular(correlation[some][:, some])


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


def _warn_of_limits(moments: Moments, mode: int, model: Model, asked: int | None, lost_whole: Tensor) -> None:
    label, nodes = mode_label(mode), len(model.matrix)
    if asked and asked < model.directions:
        warn(f"the {label} nodes lack {model.directions} directions, so that many were set aside, not latent={asked}")
    if model.directions and nodes < 8 + 3 * max(model.size, model.directions):
        warn(
            f"{nodes} {label} nodes are few to have {model.directions} of their directions set aside. Other graphs "
            "may fit what is left as well, so more edges may be false than the tests say."
        )
    if len(lost_whole):
        names = moments.plan.names[mode] if moments.plan.names else range(moments.plan.shape[mode])
        warn(
            f"{label} {shorten(names[node] for node in lost_whole.tolist())}: little but a mix of other nodes, as "
            "for a copy or after interpolation. Such a node's own edges cannot be found, and its neighbours may be "
            "joined instead."
        )
