"""A mean that repeats: a daily or weekly cycle, or a response that all trials share."""

import torch
from torch import Tensor

from torchmgm._series.runs import Runs

_FEWEST_CYCLES, _SHORTEST_PERIOD = 3, 4


def likely_periods(errors: Tensor, runs: Runs) -> list[int]:
    """The period that best explains ``(p, T)`` innovations, the best of its multiples, and the length of trials.

    A period's score is the sum of the pooled autocovariances at its multiples, over that sum's standard error.
    """
    lengths = runs.lengths()
    is_trials = len(lengths) >= _FEWEST_CYCLES and len(lengths.unique()) == 1
    periods = range(_SHORTEST_PERIOD, min(runs.steps // _FEWEST_CYCLES, int(lengths.max())) + 1)
    if not periods:
        return []
    unit = errors / errors.norm(dim=1, keepdim=True).clamp(min=torch.finfo(errors.dtype).tiny)
    power = torch.fft.rfft(unit, 2 * runs.steps).abs().square().sum(0)
    products = torch.fft.irfft(power)[: runs.steps].numpy()
    pairs = (runs.steps - torch.arange(runs.steps)).numpy()

    def score(period: int) -> float:
        return products[period::period].sum() / pairs[period::period].sum() ** 0.5

    best = max(periods, key=score)
    products[::best] -= pairs[::best] * products[best::best].sum() / pairs[best::best].sum()  # now explained
    multiple = max(range(2 * best, periods.stop, best), key=score, default=best)
    return sorted({best, multiple, int(lengths[0]) if is_trials else best})


def cyclic_mean(x: Tensor, runs: Runs, period: int) -> Tensor:
    """``(p, T)``: the other cycles' mean at each step's phase, which counts from the start of its run.

    Leaving a cycle out of its own mean makes its observed cells as hard to predict as its gaps. Each harmonic is
    shrunk by the James–Stein factor ``max(0, 1 − 1/F)``, with ``F`` the nodes' mean ratio of signal to noise power.
    """
    phases = runs.positions() % period
    cycles = (phases == 0).cumsum(0) - 1
    count = int(cycles[-1]) + 1
    grid, seen = x.new_zeros(len(x), count, period), x.new_zeros(count, period)
    grid[:, cycles, phases], seen[cycles, phases] = x - x.mean(1, keepdim=True), 1.0
    total, counts = grid.sum(1, keepdim=True), seen.sum(0)
    mean = total / counts
    repeats = (runs.steps / period) - 1
    noise = torch.fft.rfft((grid - mean) * seen).abs().square().sum(1) / repeats**2
    ratio = (torch.fft.rfft(mean[:, 0]).abs().square() / noise).nan_to_num(0.0).mean(0)
    others = (total - grid) / (counts - seen).clamp(min=1)
    return torch.fft.irfft(torch.fft.rfft(others) * (1 - 1 / ratio).clamp(min=0), period)[:, cycles, phases]
