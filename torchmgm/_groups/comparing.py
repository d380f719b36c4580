"""``compare``: which edges differ between two groups or conditions."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from statistics import mode as commonest
from typing import Any

import torch
from torch import Tensor

from torchmgm._base.threads import recover_from_fork
from torchmgm._base.validation import check_choice, check_count, check_number, mode_label, shorten
from torchmgm._base.warnings import warn
from torchmgm._data.trials import Trials
from torchmgm._estimate.result import Result
from torchmgm._estimate.settings import Settings
from torchmgm._groups import lengths
from torchmgm._groups.corrections import CORRECTIONS, compare_pairs
from torchmgm._groups.covariates import covariate_matrix
from torchmgm._groups.design import Design
from torchmgm._groups.estimates import subject_values
from torchmgm._groups.measuring import OPTIONS, Measured, in_one_order, measure_alike, measuring_settings
from torchmgm._groups.results import Difference, GroupResult
from torchmgm._groups.subjects import Subjects, blaming, lined_up, subject_count
from torchmgm._groups.trial_values import likeness_of_neighbours, pooled_fibres, trial_values
from torchmgm._readers.loading import as_trials
from torchmgm._storage.groups import Nodes

_THRESHOLD = 3.1
_DRIFTING, _CLUSTERED = 0.03, 0.1  # correlations between successive trials


def compare(
    a: Any,
    b: Any,
    paired: bool = False,
    covariates: Any = None,
    correction: str = "fdr",
    alpha: float = 0.05,
    permutations: int = 5000,
    seed: int = 0,
    *,
    threshold: float | None = None,
    **options: Any,
) -> Difference:
    """Find the edges whose partial correlation differs between ``a`` and ``b``.

    Args:
        a, b: two groups, each as ``fit_group`` takes or returns it; or two sets of one subject's trials, each an
            ``(n, p, q, ...)`` array, ``Trials`` or MNE epochs. A list is a list of subjects.
        paired: the units of ``a`` and ``b`` belong together, by name if they have names and else in order.
        covariates: what to hold equal, such as age and site. A frame is matched by the subjects' names, in its index
            or a column. An array, or a dict of columns, lists the units of ``a`` and then those of ``b``.
        correction: ``"fdr"`` (Benjamini and Hochberg's), ``"max"`` (family-wise, by the largest statistic) or
            ``"nbs"`` (family-wise for connected sets of edges).
        alpha: the error rate that the correction holds, in each mode.
        permutations: how many times the labels are shuffled.
        seed: of the shuffles.
        threshold: for ``"nbs"``, the ``|t|`` above which an edge joins a set; 3.1 by default.
        options: ``scale``, ``whiten``, ``band``, ``sfreq`` and ``lagged`` as in ``fit``; ``modes``, which is
            ``"row"`` by default; and ``latent``, which is 0.
    """
    test = _Test.checked(paired, correction, alpha, permutations, seed, threshold)
    recover_from_fork()
    first, second = (_as_study(each, label) for each, label in ((a, "a"), (b, "b")))
    if isinstance(first, Subjects) and isinstance(second, Subjects):
        unit, second = "subject", _matched(first, second, paired)
        units, named = first.names + second.names, first.named and second.named
    else:
        first, second = _one_subjects_trials(first, second)
        unit, units, named = "trial", (*range(len(first)), *range(len(second))), False
    counts = len(first), len(second)
    test.require_enough(counts, unit)
    table = torch.empty(len(units), 0, dtype=torch.float64)
    if covariates is not None:
        table = covariate_matrix(covariates, units, counts[0], named=named, paired=paired)
    design = Design.of(*counts, table, paired)
    values, nodes, settings = (_of_subjects if unit == "subject" else _of_trials)(first, second, options)
    records = {}
    for mode, each in values.items():
        if not each.shape[1]:
            raise ValueError(f"the {mode_label(mode)} mode has one node, and so no pair to compare")
        each = each[: counts[0]] - each[counts[0] :] if paired else each
        records[mode] = compare_pairs(each, design, correction, test.threshold, test.permutations, test.seed)
    used = {name: value for name, value in asdict(settings).items() if name in OPTIONS}
    return Difference(records, nodes, asdict(test) | used, unit, counts)


@dataclass(frozen=True)
class _Test:
    paired: bool
    correction: str
    alpha: float
    permutations: int
    seed: int
    threshold: float | None

    @classmethod
    def checked(
        cls, paired: bool, correction: str, alpha: float, permutations: int, seed: int, threshold: float | None
    ) -> "_Test":
        if paired not in (True, False):
            raise TypeError(f"paired must be True or False, got {paired!r}")
        check_choice("correction", correction, CORRECTIONS)
        alpha = check_number("alpha", alpha, positive=True, at_most=0.5)
        if (1 + check_count("permutations", permutations)) * alpha < 1:
            raise ValueError(
                f"{permutations} permutations are too few to reject anything at alpha={alpha:g}: "
                f"that takes at least {math.ceil(1 / alpha) - 1}, and thousands for steady p-values"
            )
        if correction == "nbs":
            threshold = check_number("threshold", _THRESHOLD if threshold is None else threshold, positive=True)
        elif threshold is not None:
            raise ValueError(f"threshold= is for correction='nbs', not {correction!r}")
        return cls(bool(paired), correction, alpha, int(permutations), check_count("seed", seed, 0), threshold)

    def require_enough(self, counts: tuple[int, int], unit: str) -> None:
        first, second = counts
        if self.paired and first != second:
            raise ValueError(f"paired=True needs as many {unit}s in a as in b, but they have {first} and {second}")
        advice = " To compare one recording with another, cut both into trials with duration= in load." * (1 in counts)
        if min(counts) < 2:
            raise ValueError(f"{first} and {second} {unit}s are too few: each side needs several.{advice}")
        # Swapping the sides gives the same two-sided statistics.
        ways = 2 ** (first - 1) if self.paired else math.comb(first + second, first) // (1 + (first == second))
        if ways < 1 / self.alpha:
            raise ValueError(
                f"{first} and {second} {unit}s are too few to reject anything at alpha={self.alpha:g}: "
                f"their labels can fall in only {ways} ways, so no p-value is below {1 / ways:.2g}"
            )


def _as_study(x: Any, label: str) -> Subjects | Trials:
    """Samples of one subject, or of nobody in particular, are trials."""
    if isinstance(x, Result):
        raise TypeError(f"{label} is a Result, which holds no trials to shuffle: pass the data")
    with blaming(label):
        if isinstance(x, GroupResult):
            x = list(x.subjects.values()) if list(x) == list(range(len(x))) else x.subjects
        if isinstance(x, list | tuple | Mapping | Subjects):
            return Subjects.of(x)
        trials = as_trials(x)
        return Subjects.of(trials) if subject_count(trials) > 1 else trials


def _matched(first: Subjects, second: Subjects, paired: bool) -> Subjects:
    """The second group, in the order of the first if they are paired."""
    if not (first.named and second.named):
        return second
    shared = set(first.names) & set(second.names)
    if not paired:
        if shared:
            both = shorten(subject for subject in first.names if subject in shared)
            warn(f"a and b both have {both}. If those are the same subjects, pass paired=True.")
        return second
    if alone := [subject for subject in first.names + second.names if subject not in shared]:
        raise ValueError(f"paired=True pairs subjects by name, but only one of a and b has {shorten(alone)}")
    return second.only(first.names)


def _one_subjects_trials(first: Subjects | Trials, second: Subjects | Trials) -> tuple[Trials, Trials]:
    reason = "Trials of different people always differ, so the unit must be the subject"
    if isinstance(first, Subjects) or isinstance(second, Subjects):
        several, plain = "ab" if isinstance(first, Subjects) else "ba"
        raise ValueError(
            f"{several} holds subjects, but {plain} holds trials that are pooled or of one subject. "
            f"{reason}: give both as a list or dict of several subjects."
        )
    if first.subjects and second.subjects and first.subjects[0] != second.subjects[0]:
        raise ValueError(
            f"a holds trials of subject {first.subjects[0]}, and b of subject {second.subjects[0]}. "
            f"{reason}, and one on each side is too few."
        )
    with blaming("b"):
        second = lined_up(second, first.names[0])
    return first, second


def _of_subjects(first: Any, second: Any, options: dict[str, Any]) -> tuple[dict[int, Tensor], Nodes, Settings]:
    studies = {"a's subject": first, "b's subject": second}
    if any(study.holds_results for study in studies.values()):
        found, settings = _of_results(studies, options)
    else:
        settings = measuring_settings("compare", options)
        found = measure_alike(studies, settings)
    values = {
        mode: subject_values([each.spreads[mode] for each in found], settings.lagged) for mode in found[0].spreads
    }
    return values, found[0].nodes, settings


def _of_results(studies: Mapping[str, Subjects], options: dict[str, Any]) -> tuple[list[Measured], Settings]:
    results = {f"{label} {name}": study.read(name) for label, study in studies.items() for name in study.names}
    if not all(isinstance(result, Result) for result in results.values()):
        raise TypeError("a and b must hold only data, or only results")
    if fixed := [name for name in options if name != "modes"]:
        raise ValueError(f"{fixed[0]}= cannot change results that are already fitted: pass the data instead")
    fitted = [result.settings for result in results.values()]
    kept = {name: fitted[0][name] for name in ("scale", "latent", "band", "lagged")}
    if unlike := [name for name, value in kept.items() if any(each[name] != value for each in fitted)]:
        raise ValueError(f"the results differ in {unlike[0]}=, which would pass for a difference: pass the data")
    settings, found = measuring_settings("compare", kept | options), []
    for label, result in results.items():
        with blaming(label):
            found.append(Measured.of_result(result, settings.modes))
    first, sizes = len(next(iter(studies.values()))), [each.length for each in found]
    kinds = [each.whiten for each in found]
    if lengths.differ(sizes[:first], sizes[first:]) or commonest(kinds[:first]) != commonest(kinds[first:]):
        warn("a and b differ in length or in their whitening, which can pass for a difference: pass the data instead")
    return in_one_order(found, list(results)), settings


def _of_trials(first: Any, second: Any, options: dict[str, Any]) -> tuple[dict[int, Tensor], Nodes, Settings]:
    settings = measuring_settings("compare", options)
    if settings.sets_aside:
        raise ValueError("latent= is for comparing subjects: one subject's trials have all lost the same directions")
    pooled = _pooled(first, second)
    in_first, centred = torch.arange(len(pooled)) < len(first), pooled.equal_lengths and settings.scale != "none"
    values = {}
    for mode, (fibres, size) in pooled_fibres(pooled, settings).items():
        if second.names[mode] != first.names[mode]:
            raise ValueError(f"a and b differ in their {mode_label(mode)} nodes, or in the order of those")
        values[mode] = trial_values(fibres, in_first, size, settings.lagged, centred)
        _check_independence(values[mode], in_first)
    return values, Nodes({mode: pooled.names[mode] for mode in values}, pooled.positions, len(pooled.names)), settings


def _pooled(first: Trials, second: Trials) -> Trials:
    if first.sfreq and second.sfreq and not math.isclose(first.sfreq, second.sfreq, rel_tol=1e-4):
        raise ValueError(f"a is sampled at {first.sfreq:g} Hz and b at {second.sfreq:g} Hz: resample one of them")
    if first.shape[:-1] != second.shape[:-1] or (len(first.shape) > 2 and first.shape != second.shape):
        raise ValueError(f"the trials of a have the shape {first.shape}, but those of b have {second.shape}")
    longer = max(first, second, key=lambda trials: trials.shape[-1])
    return Trials([*first.runs, *second.runs], longer.names, first.positions, sfreq=first.sfreq or second.sfreq)


def _check_independence(values: Tensor, in_first: Tensor) -> None:
    """Subjects that were pooled without their names show as stretches of trials that resemble each other."""
    likeness = likeness_of_neighbours(values, in_first)
    cause = f"successive trials resemble each other (correlation at least {likeness:.2f})"
    if likeness > _CLUSTERED:
        raise ValueError(
            f"{cause}, as when several subjects or sessions are pooled, so the trial cannot be the unit. "
            "Pass a list or dict with an entry for each subject or session."
        )
    if likeness > _DRIFTING:
        warn(f"{cause}, as after slow drift or pooling subjects. Unless a and b alternated, p-values are too small.")
