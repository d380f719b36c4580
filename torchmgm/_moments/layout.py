"""From a pilot to the way that series are levelled and filtered."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchmgm._base.matrices import correlation_form, eigenvalues_exceed
from torchmgm._base.rules import pair_count
from torchmgm._moments import diagnostics
from torchmgm._moments.arithmetic import filtered
from torchmgm._moments.pilot import common_length, rounding_power
from torchmgm._moments.plan import Plan
from torchmgm._moments.runs import Runs
from torchmgm._moments.sample import Sample
from torchmgm._moments.scaling import NEAR_NULL, multiply_leading
from torchmgm._moments.series import Levelling, SeriesModel
from torchmgm._moments.verdicts import MANY_RUNS, filter_helps, is_series

_BLOCKS = 32
_COUNTLESS = 64  # runs, of which one is not missed
_SHORTEST_BLOCK, _BLOCK, _LONGEST_BLOCK = 16, 512, 2**14


def settle(plan: Plan, runs: Runs, margins: Callable[[Tensor], Tensor] | None) -> tuple[Plan, SeriesModel | None]:
    """The plan with its layout and its whitener decided, and for series their model."""
    raw, levelling = _levelled(plan, runs, margins)
    taps, length, centred = raw.best_taps, runs.points // runs.count, levelling.evoked is not None
    whitened = raw.filtered(taps)
    if plan.layout == "either" and not is_series(plan, runs, raw, whitened, centred=centred):
        return plan.as_matrix(), None
    whiten = plan.whiten
    if whiten == "auto":
        # Without a filter, "ar" still decorrelates the other modes for the last one's graph.
        helps = filter_helps(raw, whitened, length) if len(taps) > 1 else plan.time in plan.wanted
        whiten = "ar" if helps else False
        if not whiten and plan.aligned and not plan.tested:
            return replace(plan, whiten=False).as_matrix(), None
    sample, taps = (whitened, taps) if whiten else (raw, taps[-1:])
    model = SeriesModel(
        levelling,
        taps,
        sample.metrics,
        sample.residuals,
        sample.worth(length),
        [sample.ceiling(mode) for mode in range(plan.time) if whiten or plan.tested],
        _block_length(plan, runs, sample.inflation(length), centred=centred),
        sample.noise,
        raw.power.mean().item(),
        runs.count,
        runs.level,
    )
    return plan.as_series(whiten), model


def _block_length(plan: Plan, runs: Runs, memory: float, *, centred: bool) -> int:
    """Whole runs are the safest replicates, if there are enough of them, or enough pairs to compare them by."""
    comparisons = (runs.count - centred - 1) * pair_count(min(plan.shape[:-1]))
    if runs.count >= MANY_RUNS or (plan.aligned and runs.count > 2 and comparisons >= 50):
        return _LONGEST_BLOCK
    points = runs.points * (1 - centred / runs.count)
    # Short blocks catch short bursts, but must outlast the series' memory.
    length = min(max(min(points / _BLOCKS, _BLOCK), _SHORTEST_BLOCK * memory), points / MANY_RUNS, _LONGEST_BLOCK)
    return max(math.ceil(length), _SHORTEST_BLOCK)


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
