"""The two questions of ``whiten="auto"``: is the last mode a series, and does filtering it help?"""

import math

import torch
from torch import Tensor

from torchmgm._base.matrices import correlation_form, pairs
from torchmgm._moments.plan import LONGEST_DENSE, SHORT, Plan
from torchmgm._moments.runs import Runs
from torchmgm._moments.sample import Sample
from torchmgm._moments.scaling import NEAR_NULL

MANY_RUNS = 8
_DEAR = 2e9  # multiplications in one product of the dense whitener
_OWN_OFFSETS = 4  # their variance over that within a run; the dense whitener copes with less


def is_series(plan: Plan, runs: Runs, raw: Sample, whitened: Sample, *, centred: bool) -> bool:
    """Whether the filter leaves more observations than the dense whitener would. ``centred`` is across the runs."""
    count, length = runs.count, plan.shape[-1]
    order = raw.values.shape[-1] - whitened.values.shape[-1]
    if length > LONGEST_DENSE or (plan.scale != "none" and _offsets_over_spread(runs, raw) > _OWN_OFFSETS):
        return True
    if length <= SHORT and order == 0 and count >= MANY_RUNS:
        return False  # nothing says that the columns are in any order
    left, error = _inflation_between(whitened, count if centred else 0)
    stationary = whitened.inflation(length)
    if length > SHORT and count * math.prod(plan.shape) * length > _DEAR:
        return left - 2 * error < 3 * stationary  # the dense whitener costs so much more that it must gain much
    if length > SHORT:  # it also copes better with a sharp low-pass filter, if there are trials enough to fit it
        return left - 2 * error < 1.5 * stationary and (stationary < 3 or count < MANY_RUNS)
    by_filter = (count - centred) * (length - order) * stationary / max(left, stationary) ** 2
    leverage = length / ((count - 1) * math.prod(plan.shape[:-1]))
    return by_filter > (count - 1) * length * (1 - min(leverage, 1) / 2)


def filter_helps(raw: Sample, whitened: Sample, length: int) -> bool:
    """Whether it gains more observations than it weakens the correlations, by amplifying measurement noise.

    Such noise hides edges and makes false ones too, so the weakening counts twice. The fewer the
    points, the less sure is its measure, and the more the filter must promise.
    """
    nodes, points = len(raw.grams[0]), len(raw.values) * raw.values.shape[-1]
    plain_size, size = (each.worth(length)[0] * points for each in (raw, whitened))
    gain = size / plain_size
    if min(plain_size, size) < 1.5 * nodes:
        return gain > 1.5
    (plain, chance), (sharp, _) = _dependence(raw.grams[0], plain_size), _dependence(whitened.grams[0], size)
    if gain > 1.5 and plain < 2 * chance * _burstiness(raw):  # too little to tell whether the filter weakens it
        return True
    unshared = max(1 - 1 / gain, 0)
    plain -= unshared * chance / 4 + math.sqrt(unshared) * nodes / plain_size  # what its own noise may have added
    kept = math.expm1(-max(sharp, 0) / nodes) / math.expm1(-plain / nodes) if plain > max(sharp, 0) else 1
    if gain > 3:  # what it removes may be one strong source, such as line noise, which is no loss
        kept = max(kept, _direct(whitened.grams[0], size) / max(_direct(raw.grams[0], plain_size), 1e-9))
    return gain * kept**2 > 1.05 + 4 / math.sqrt(points)


def _offsets_over_spread(runs: Runs, raw: Sample) -> float:
    offsets = torch.stack([each.level - runs.level for each in runs.stretches]).square().mean(0)[..., 0]
    return (offsets / raw.power.mean(0)).nanmedian().item()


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


def _burstiness(sample: Sample) -> float:
    """The factor by which an amplitude that comes and goes raises the correlations that chance gives."""
    energies = sample.decorrelated.square().flatten(1, -2).sum(1)
    return (energies.square().mean() / energies.mean() ** 2).item()


def _dependence(gram: Tensor, size: float) -> tuple[float, float]:
    """Twice the nodes' mutual information, and the part of its estimate that chance gives, which is taken off."""
    chance = -sum(math.log1p(-known / size) for known in range(len(gram)))
    return -_lifted(gram).logdet().item() - chance, chance


def _direct(gram: Tensor, size: float) -> float:
    """The sum of the squared partial correlations, beyond chance."""
    squares = pairs(correlation_form(torch.linalg.inv(_lifted(gram)))).square()
    return squares.sum().item() - len(squares) / (size - len(gram))


def _lifted(gram: Tensor) -> Tensor:
    """The correlation matrix, with no null direction to speak for everything."""
    return correlation_form(gram).fill_diagonal_(1 + NEAR_NULL) / (1 + NEAR_NULL)
