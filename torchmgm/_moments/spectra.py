"""A band's model: series become weighted Fourier coefficients, whose Gram matrix is their coherency."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchmgm._base.matrices import correlation_form, node_scales
from torchmgm._base.warnings import warn
from torchmgm._moments import diagnostics
from torchmgm._moments.arithmetic import projected
from torchmgm._moments.band import Band
from torchmgm._moments.blocks import ceiling_of
from torchmgm._moments.pilot import common_length, rounding_power
from torchmgm._moments.runs import Runs
from torchmgm._moments.scaling import unfold
from torchmgm._moments.series import Levelling, SeriesModel
from torchmgm._moments.whitening import concentration, residual_maker

_MANY_TRIALS = 16  # of which one is hardly missed
_WANDER = 0.4  # hertz, of a power line or of the clock that sampled it
_EMPTY, _FAINT = 1e-5, 2e-4  # a band's power beside that of the strongest frequencies


@dataclass(frozen=True)
class BandModel(SeriesModel):
    """Each segment is a block, and each of its coefficients a point.

    Attributes:
        frequencies: those of the pilot's segments.
        gains: for each, the factor that evens out the power. It is the same for all nodes.
        levels: for each, the power that is left then.
        hum: the frequencies of line noise, which is taken out.
    """

    band: Band
    frequencies: Tensor
    gains: Tensor
    levels: Tensor
    hum: Sequence[float]
    _latest: dict[int, tuple[Tensor, float]] = field(default_factory=dict, compare=False, repr=False)

    def innovations(self, x: Tensor) -> list[Callable[[], Tensor]]:
        count = self.band.segments(x.shape[-1])
        length = x.shape[-1] // count
        basis, _ = self._basis(length)
        starts = range(0, count * length, length) if len(basis) else ()
        return [partial(self._coefficients, x, start, basis) for start in starts]

    def observations(self, length: int) -> float:
        count = self.band.segments(length)
        return count * self._basis(length // count)[1]

    def _coefficients(self, x: Tensor, start: int, basis: Tensor) -> Tensor:
        own, evoked = projected(x, start, basis), self.levelling.evoked
        return own if evoked is None else own.sub_(projected(evoked[None], start, basis))

    def _basis(self, length: int) -> tuple[Tensor, float]:
        """With the gains, and how many independent coefficients it gives: the taper ties neighbours."""
        if length not in self._latest:
            waves, own = self.band.basis(length, self.hum), self.band.frequencies(length)
            gains, levels = (
                torch.from_numpy(np.exp(np.interp(own, self.frequencies.cpu(), each.log().cpu())))[:, None]
                for each in (self.gains, self.levels)
            )
            worth = 1 / concentration(waves @ waves.mH * (levels * levels.T).sqrt()) if len(own) else 0.0
            self._latest.clear()
            self._latest[length] = (waves * gains).to(self.level.device), worth
        return self._latest[length]


def band_model(band: Band, runs: Runs) -> BandModel:
    stretches, values = common_length(runs.stretches)
    length = values.shape[-1]
    hum = [peak for line in band.mains(length) if (peak := _hum_near(line, band, values))]
    noise, basis = rounding_power(values)[0], band.basis(length, hum).to(values.device)
    coefficients, levelling = projected(values, 0, basis), Levelling(True)
    if runs.mean is not None:
        means = {start: projected(runs.mean[None], start, basis) for start in {each.start for each in stretches}}
        common = torch.cat([means[each.start] for each in stretches])
        if runs.count >= _MANY_TRIALS or _is_evoked(common, coefficients - common, runs.count):
            coefficients, levelling = coefficients - common, replace(levelling, evoked=runs.mean)
    power = _power(coefficients).mean(0)
    varies = power.mean(1) > noise
    diagnostics.require_variation(varies, runs.count, f"in the band {band}")
    _check_not_filtered(band, values[:, varies])
    # First by the nodes' own power; then by what is left of it, in which a common source such as line noise is small.
    gains, _ = _even_out(power[varies])
    gains, levels = _even_out(_power(_residual_maker(coefficients * gains, varies) @ coefficients).mean(0)[varies])
    residuals = _residual_maker(coefficients * gains, varies)
    ceiling = ceiling_of(_power(residuals @ (coefficients * gains)).mean(2).sum(1))
    return BandModel(
        levelling,
        taps=torch.ones(1, dtype=torch.float64, device="cpu"),
        metrics=[residuals],
        residuals=[residuals],
        worth=[1.0],
        ceilings=[ceiling],
        block=length,
        noise=[noise * gains.square().mean()],
        power=1.0,
        count=runs.count,
        level=runs.level,
        band=band,
        frequencies=band.frequencies(length),
        gains=gains,
        levels=levels,
        hum=hum,
    )


def require_enough(band: Band, size: float, nodes: int) -> None:
    if size < nodes + 2:
        raise ValueError(
            f"too few Fourier coefficients for {nodes} nodes: the band {band} has about {size:.0f} independent ones, "
            "and needs more than there are nodes. Widen the band, add trials, or keep fewer nodes with channels="
        )


def _residual_maker(coefficients: Tensor, varies: Tensor) -> Tensor:
    """From evened trials, for it would else be fitted to the strongest, and hide them."""
    power = _power(coefficients).mean(2)[:, varies]
    power = (power / power.mean(0)).mean(1)
    stacked = unfold(coefficients * (ceiling_of(power) / power).clamp(max=1).sqrt()[:, None, None], 0) * varies[:, None]
    gram = stacked @ stacked.mH
    return residual_maker(correlation_form(gram), stacked.shape[1]) * (varies / node_scales(gram))


def _power(coefficients: Tensor) -> Tensor:
    return coefficients.real.square() + coefficients.imag.square()


def _hum_near(line: float, band: Band, values: Tensor) -> float | None:
    """The peak near that frequency, if the typical node has far more power there than a few bins to either side."""
    length = values.shape[-1]
    near = line + torch.linspace(-_WANDER, _WANDER, 41, dtype=torch.float64, device="cpu")
    beside = line + near.new_tensor([-5, -4, -3, 3, 4, 5]) * band.sfreq / length
    waves = band.waves(length, torch.cat([near, beside])).to(values.device)
    own, others = _power(projected(values, 0, waves)).mean(0).split(len(near), 1)
    height, place = (own / others.median(1, keepdim=True).values).nanmedian(0).values.max(0)
    return near[int(place)].item() if height > 3 else None


def _is_evoked(common: Tensor, rest: Tensor, count: int) -> bool:
    """Whether the trials' mean is clearly larger than the mean of so many unrelated ones would be."""
    ratios = (count - 1) * _power(common).mean(0) / _power(rest).mean(0).clamp(min=1e-300)
    segments = len(rest) / count
    chance = 1 + 1 / max(segments * (count - 1) - 1, 1)  # the mean of a ratio of noisy powers
    return ratios.mean().item() > chance * (1 + 2 / (segments * rest.shape[-1]) ** 0.5)


def _even_out(power: Tensor) -> tuple[Tensor, Tensor]:
    """Each frequency's gain, and the power that it then has, from the nodes' ``(p, bins)`` powers.

    A peak is damped even if only a few nodes have it, for between two of those it would leave few
    observations. A frequency that a filter has emptied stays weak.
    """
    weights = torch.ones_like(power[0])
    for _ in range(10):
        shares = power * weights / (power * weights).mean(1, keepdim=True)
        weights = weights / shares.pow(3).mean(0).pow(1 / 3).clamp(min=1e-30)
    weights = weights / weights.quantile(0.25)
    levels = 1 / (1 + 0.01 * weights)
    return (weights * levels).sqrt(), levels


def _check_not_filtered(band: Band, values: Tensor) -> None:
    """A running median passes over sharp peaks, and a full taper keeps the rest from leaking in."""
    length, values = values.shape[-1], values[:4] - values[:4].mean(-1, keepdim=True)
    taper = torch.hann_window(length, dtype=values.dtype, device=values.device)
    power = _power(torch.fft.rfft(values * taper)).mean(0)
    spectrum = (power / power.mean(1, keepdim=True).clamp(min=1e-300)).median(0).values
    bins = band.bins(length)
    width = min(max(9, len(bins) // 2), len(spectrum))
    share = (spectrum[bins.start : bins.stop].median() / spectrum.unfold(0, width, 1).median(1).values.max()).item()
    finding = f"its power is {share:.0e} of that at the strongest frequencies"
    if share < _EMPTY:
        raise ValueError(f"the band {band} was filtered away: {finding}. Choose a band within the filter's pass band")
    if share < _FAINT:
        warn(f"the band {band} may have been filtered away: {finding}, so its graph may be of noise and leakage")
