"""What a pilot says of the series: how to level and filter them, and whether they are series at all."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmgm._base.matrices import correlation_form, eigenvalues_exceed, node_scales
from torchmgm._moments import autoregression, diagnostics
from torchmgm._moments.arithmetic import filtered, mean_squares, outer_products
from torchmgm._moments.blocks import BlockProducts, ceiling_of
from torchmgm._moments.pilot import Stretch, common_length, rounding_power
from torchmgm._moments.plan import LONGEST_DENSE, SHORT, Plan
from torchmgm._moments.runs import Runs
from torchmgm._moments.scaling import NEAR_NULL, multiply_leading, multiply_others, unfold
from torchmgm._moments.series import Levelling, SeriesModel
from torchmgm._moments.whitening import concentration, residual_maker, symmetric_whitener

_FLOOR = 1e-3  # of the mean power: a band that is weaker was filtered away, and is not brought back
_ROUNDS = 2
_COUNTLESS = 64  # runs, of which one is not missed
_DEAR = 2e9  # multiplications in one product of the dense whitener
_MANY_RUNS = 8  # from here on the runs themselves are the replicates
_SHORTEST_BLOCK, _BLOCK, _LONGEST_BLOCK = 16, 512, 2**14


@dataclass(frozen=True)
class Sample:
    """``(k, p, ..., length)`` levelled stretches.

    Attributes:
        noise: for each mode but the last, each node's power of mere rounding.
        lender: another sample of the same nodes, whose metrics are better known.
    """

    values: Tensor
    noise: Sequence[Tensor]
    lender: "Sample | None" = None

    @cached_property
    def power(self) -> Tensor:
        """``(k, p, ...)``."""
        return mean_squares(self.values)

    @cached_property
    def shares(self) -> Tensor:
        """``(k, 1, ...)`` factors that even out the stretches, so that no artefact speaks for all."""
        rows = self.power.reshape(*self.power.shape[:2], -1).mean(2)
        power = (rows / rows.mean(0).clamp(min=1e-300)).mean(1)
        return (ceiling_of(power) / power).clamp(max=1).sqrt().view(-1, *[1] * (self.values.ndim - 1))

    @cached_property
    def evened(self) -> Tensor:
        return self.values if self.shares.min() == 1 else self.values * self.shares

    @cached_property
    def grams(self) -> list[Tensor]:
        grams = []
        for mode, noise in enumerate(self.noise):
            stacked, varies = unfold(self.evened, mode), unfold(self.power, mode).mean(1) > noise
            grams.append(outer_products(stacked[None])[0] * varies.outer(varies) / stacked.shape[1])
        return grams

    @cached_property
    def metrics(self) -> list[Tensor]:
        return self.lender.metrics if self.lender else self._in_own_units(symmetric_whitener)

    @cached_property
    def residuals(self) -> list[Tensor]:
        return self._in_own_units(residual_maker)

    def _in_own_units(self, fit: Callable[[Tensor, float], Tensor]) -> list[Tensor]:
        return [
            fit(correlation_form(gram), self.values.numel() / len(gram)) * (gram.diagonal().sign() / node_scales(gram))
            for gram in self.grams
        ]

    @cached_property
    def decorrelated(self) -> Tensor:
        return multiply_leading(self.evened, self.metrics)

    @property
    def series(self) -> Tensor:
        return self.decorrelated.flatten(0, -2)

    @cached_property
    def concentrations(self) -> list[float]:
        """Each mode's, once it is decorrelated."""
        if self.lender:
            return self.lender.concentrations
        return [concentration(each @ gram @ each.T) for gram, each in zip(self.grams, self.metrics, strict=True)]

    def filtered(self, taps: Tensor) -> "Sample":
        return self if len(taps) == 1 else Sample(filtered(self.values, taps), self.noise)

    @cached_property
    def lag_products(self) -> tuple[Tensor, int]:
        return autoregression.lag_products(self.series)

    @property
    def best_taps(self) -> Tensor:
        return autoregression.best_taps(*self.lag_products, _FLOOR)

    def inflation(self, length: int) -> float:
        return autoregression.inflation(*self.lag_products, length)

    def steadied(self) -> "Sample":
        """With the filtered series' metrics. Its own flatten the spectrum, for they damp the slowest sources most."""
        sample = self
        for _ in range(_ROUNDS):
            if len(sample.best_taps) > 1:
                sample = replace(self, lender=self.filtered(sample.best_taps))
        return sample

    def worth(self, length: int) -> list[float]:
        """For each mode, the independent observations in a time point of runs of that length."""
        inflation, spread = self.inflation(length), self.concentrations
        return [own / math.prod(spread) / inflation for own in spread]

    def stacked(self, mode: int) -> Tensor:
        return multiply_others(self.values, self.metrics, mode).movedim(mode + 1, 1).flatten(2)


def settle(plan: Plan, runs: Runs, margins: Callable[[Tensor], Tensor] | None) -> tuple[Plan, SeriesModel | None]:
    """The plan with its layout and its whitener decided, and for series their model."""
    raw, levelling = _levelled(plan, runs, margins)
    taps, length = raw.best_taps, runs.points // runs.count
    whitened = raw.filtered(taps)
    if plan.layout == "either" and not _is_series(plan, runs.count, whitened, len(taps) - 1, levelling):
        return plan.as_matrix(), None
    whiten = plan.whiten
    if whiten == "auto":
        # Without a filter, "ar" still decorrelates the other modes for the last one's graph.
        helps = _filter_helps(raw, whitened, length) if len(taps) > 1 else plan.time in plan.wanted
        whiten = "ar" if helps else False
        if not whiten and plan.aligned and not plan.tested:
            return replace(plan, whiten=False).as_matrix(), None
    sample, taps = (whitened, taps) if whiten else (raw, taps[-1:])
    weighs = bool(whiten) or plan.tested
    block = runs.points * (1 if levelling.evoked is None else 1 - 1 / runs.count) / _MANY_RUNS
    model = SeriesModel(
        levelling,
        taps,
        sample.metrics,
        sample.residuals,
        sample.worth(length),
        [ceiling_of(_powers(sample, mode)) for mode in range(plan.time) if weighs],
        _LONGEST_BLOCK if runs.count >= _MANY_RUNS else min(max(math.ceil(block), _SHORTEST_BLOCK), _BLOCK),
        sample.noise,
        raw.power.mean().item(),
        runs.count,
        runs.level,
    )
    return plan.as_series(whiten), model


def worth_of_scaled(stretches: Sequence[Stretch], length: int) -> list[float]:
    """As :meth:`Sample.worth`, for samples that are scaled cell by cell and keep their own offsets."""
    values, levels = (torch.stack([getattr(each, part) for each in stretches]) for part in ("values", "level"))
    sample = Sample(values - levels, rounding_power(values))
    offsets = multiply_leading(levels * sample.shares, sample.metrics).square().mean().item()
    share = offsets / (offsets + sample.series.square().mean().item())
    worths = []
    for mode, worth in enumerate(sample.worth(length)):
        blocks, points = BlockProducts(sample.residuals[mode]), len(values) * values.shape[-1]
        blocks.update(sample.stacked(mode))
        spread = math.prod(sample.concentrations) / sample.concentrations[mode]
        within = points / blocks.worth(worth * points)[0]
        # The other modes are not decorrelated here, as they are in the sample.
        plain = math.prod(concentration(gram) for other, gram in enumerate(sample.grams) if other != mode)
        worths.append(1 / (plain * ((1 - share) ** 2 * within / spread + share**2 * length)))
    return worths


def _levelled(plan: Plan, runs: Runs, margins: Callable[[Tensor], Tensor] | None) -> tuple[Sample, Levelling]:
    """The pilot with what is not signal taken out, and the way to do that to every run."""
    stretches, values = common_length(runs.stretches)
    length = values.shape[-1]
    noise, levelling = rounding_power(values), Levelling(plan.scale != "none", margins=margins)
    if levelling.centres:
        values -= torch.stack([each.level for each in stretches])
    if levelling.centres and runs.mean is not None:
        evoked = runs.mean - runs.level
        common = torch.stack([evoked[..., each.start : each.start + length] for each in stretches])
        rest = _varying(Sample(values - common, noise), runs.count)
        if runs.count >= _COUNTLESS or _is_evoked(common, rest, runs.count):
            levelling = replace(levelling, evoked=evoked)
    sample = _varying(Sample(values, noise), runs.count) if levelling.evoked is None else rest
    if plan.scale == "standardize" and runs.count > 1 and (evened := _without_own_gains(sample)):
        levelling = replace(levelling, spread=evened.power.mean(0)[..., None].sqrt())
        sample = evened
    return sample.steadied(), levelling


def _varying(sample: Sample, count: int) -> Sample:
    diagnostics.require_variation(sample.grams[0], count, "along time")
    return sample


def _is_evoked(common: Tensor, rest: Sample, count: int) -> bool:
    """Whether the runs' mean is larger than the mean of so many unrelated runs would be.

    Removing it costs one run's worth of data, which matters if there are few.
    """
    taps = rest.best_taps
    mean = filtered(multiply_leading(common * rest.shares, rest.metrics), taps)
    others = filtered(rest.decorrelated, taps)
    ratio = (count - 1) * (mean.norm() / others.norm()).item() ** 2
    cells = mean.shape[-1] / math.prod(rest.concentrations)
    return ratio > 1 + 3 * math.sqrt(2 / cells * count / (count - 1))


def _without_own_gains(sample: Sample) -> Sample | None:
    """The stretches with each node scaled by itself, if that clearly sharpens the correlations.

    Gains that differ from run to run blur them; so do needless scales, and these would blur a null direction too.
    """
    power = sample.power[..., None]
    if not (power > 0).any() or not all(eigenvalues_exceed(correlation_form(gram), NEAR_NULL) for gram in sample.grams):
        return None
    live = (power > 0).all(0).flatten()
    logs = power.flatten(1)[:, live].log()
    own = logs - logs.mean(0) - logs.mean(1, keepdim=True) + logs.mean()
    if min(own.shape) < 2:
        return None
    variance = own.square().sum().item() / ((own.shape[0] - 1) * (own.shape[1] - 1))
    length = sample.values.shape[-1]
    if variance < 0.05 + 4 * 2 / length:
        return None
    evened = Sample(sample.values * torch.where(power > 0, (power.mean(0) / power).sqrt(), 0.0), sample.noise)
    if variance < 0.05 + 4 * 2 * evened.inflation(length) / length:
        return None
    before, after = (-correlation_form(each.grams[0]).fill_diagonal_(1).logdet().item() for each in (sample, evened))
    return evened if after > before or variance > 1 else None


def _is_series(plan: Plan, count: int, whitened: Sample, order: int, levelling: Levelling) -> bool:
    """Whether the filter leaves more observations than the dense whitener would."""
    length = plan.shape[-1]
    if length > LONGEST_DENSE:
        return True
    if length <= SHORT and order == 0 and count >= _MANY_RUNS:
        return False  # nothing says that the columns are in any order
    left, error = _inflation_between(whitened, 0 if levelling.evoked is None else count)
    stationary = whitened.inflation(length)
    if length > SHORT:  # the dense whitener costs so much more that it must gain much
        return left - 2 * error < (3 if count * math.prod(plan.shape) * length > _DEAR else 1.5) * stationary
    by_filter = (count - (levelling.evoked is not None)) * (length - order) * stationary / max(left, stationary) ** 2
    leverage = length / ((count - 1) * math.prod(plan.shape[:-1]))
    return by_filter > (count - 1) * length * (1 - min(leverage, 1) / 2)


def _inflation_between(sample: Sample, centred: int) -> tuple[float, float]:
    """How many columns are worth one, in whatever order they are, and the standard error of that.

    The product of two unrelated fibres has the variance ``‖V‖²_F``, so no ``q × q`` matrix is needed.
    ``centred`` is the number of samples whose mean was removed, which ties them a little.
    """
    runs = sample.decorrelated.flatten(1, -2)
    runs = runs / runs.flatten(1).norm(dim=1).clamp(min=1e-300)[:, None, None]
    spread, length = math.prod(sample.concentrations), runs.shape[-1]
    shifts = range(1, min(math.ceil(2**15 * spread**2 / len(runs)), len(runs) // 2) + 1)
    squares = torch.cat([(runs @ runs.roll(shift, 0).mT).square().sum((1, 2)) for shift in shifts])
    tie = spread / (centred - 1) ** 2 if centred else 0.0
    left = length * (squares.mean().item() - tie)
    return left, length * squares.mean().item() * spread * math.sqrt(2 / len(squares))


def _filter_helps(raw: Sample, whitened: Sample, length: int) -> bool:
    """Whether it gains more observations than it weakens the correlations, by amplifying measurement noise.

    Such noise hides edges and makes false ones too, so the weakening counts twice. The fewer the points, the
    less sure is its measure, and the more the filter must promise.
    """
    nodes, points = len(raw.grams[0]), len(raw.values) * raw.values.shape[-1]
    plain_size, size = (each.worth(length)[0] * points for each in (raw, whitened))
    if min(plain_size, size) < 1.5 * nodes:
        return True
    (plain, chance), (sharp, _) = _dependence(raw.grams[0], plain_size), _dependence(whitened.grams[0], size)
    unshared = max(1 - plain_size / size, 0)
    plain -= unshared * chance / 4 + math.sqrt(unshared) * nodes / plain_size  # what its own noise may have added
    kept = min(max(sharp, 0) / plain, 1) if plain > 0 else 1
    return size * kept**2 > (1.05 + 4 / math.sqrt(points)) * plain_size


def _dependence(gram: Tensor, size: float) -> tuple[float, float]:
    """Twice the nodes' mutual information, and the part of its estimate that chance gives, which is taken off."""
    correlation = correlation_form(gram).fill_diagonal_(1 + NEAR_NULL) / (1 + NEAR_NULL)
    chance = -sum(math.log1p(-known / size) for known in range(len(gram)))
    return -correlation.logdet().item() - chance, chance


def _powers(sample: Sample, mode: int) -> Tensor:
    stacked = sample.residuals[mode] @ sample.stacked(mode)
    return mean_squares(stacked).sum(1)
