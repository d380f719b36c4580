"""From the two sides of a comparison to a value for each unit and pair."""

import math
from collections.abc import Mapping
from dataclasses import replace
from statistics import mode as commonest
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmgm._base.names import fold
from torchmgm._base.validation import mode_label, shorten
from torchmgm._base.warnings import collected, warn
from torchmgm._data.trials import Trials
from torchmgm._estimate.bridges import flag_bridges
from torchmgm._estimate.fitting import prepare
from torchmgm._estimate.result import Result
from torchmgm._estimate.settings import Settings
from torchmgm._groups import audit, lengths
from torchmgm._groups.absences import subject_values
from torchmgm._groups.estimates import Values
from torchmgm._groups.measuring import Measured, in_one_order, measure_alike, measuring_settings
from torchmgm._groups.subjects import Subjects, blaming
from torchmgm._groups.trial_values import pooled_fibres, serial_correlation, trial_values
from torchmgm._storage.groups import Nodes
from torchmgm._storage.provenance import Provenance

Labels = tuple[str, str]  # what messages call the two sides

_DRIFTING, _CLUSTERED = 0.03, 0.1  # correlations between successive trials


class Sides(NamedTuple):
    values: dict[int, Values]
    nodes: Nodes
    settings: Settings
    provenance: Provenance


def of_subjects(first: Subjects, second: Subjects, labels: Labels, options: dict[str, Any]) -> Sides:
    studies = {f"{labels[0]}'s subject": first, f"{labels[1]}'s subject": second}
    if are_fitted := any(study.holds_results for study in studies.values()):
        found, settings = _of_results(studies, options)
    else:
        settings = measuring_settings("compare", options)
        # Under a reference, an edge that differs makes its nodes' other pairs differ too.
        if options.get("latent") is None and all(_lacks_directions(*side, settings) for side in studies.items()):
            settings = replace(settings, latent="auto")
        found = measure_alike(studies, settings)
    values = {
        mode: subject_values([each.correlations[mode] for each in found], settings.lagged)
        for mode in found[0].correlations
    }
    whiteners = {each.whitener for each in found}
    provenance = Provenance.now(
        extents=tuple(each.extent for each in found),
        whitener=found[0].whitener if len(whiteners) == 1 else None,
        directions=tuple(each.directions for each in found),
        evoked=tuple(each.evoked for each in found if each.evoked is not None),
        cut=any(each.cut for each in found),
        chose_whitener=settings.whiten == "auto" and not are_fitted,
    )
    return Sides(values, found[0].nodes, settings, provenance)


def _lacks_directions(label: str, study: Subjects, settings: Settings) -> bool:
    """Judged by its first subject that has every node, as a study is preprocessed in one way."""
    for subject in study.names:
        with collected(), blaming(f"{label} {subject}"):  # its warnings come again with the other subjects'
            found = Measured.of_trials(settings, study.trials(subject, allows_gaps=settings.missing == "allow"))
        if found.lacks_a_few or not any(unit.absent.any() for unit in found.correlations.values()):
            return found.lacks_a_few
    return False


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
    missing = "allow" if any(each["missing"] == "allow" for each in fitted) else "error"
    settings, found = measuring_settings("compare", kept | options | {"missing": missing}), []
    for label, result in results.items():
        with blaming(label):
            found.append(Measured.of_result(result, settings.modes))
    first, sizes = len(next(iter(studies.values()))), [each.length for each in found]
    kinds = [each.whiten for each in found]
    if lengths.differ(sizes[:first], sizes[first:]) or commonest(kinds[:first]) != commonest(kinds[first:]):
        warn("a and b differ in length or in their whitening, which can pass for a difference: pass the data instead")
    grams = ([unit.correlation for unit in each.correlations.values()] for each in found)
    audit.flag_equal(dict(zip(results, map(audit.digest, grams), strict=True)))
    return in_one_order(found, list(results)), settings


def of_trials(first: Trials, second: Trials, labels: Labels, options: dict[str, Any]) -> Sides:
    settings = measuring_settings("compare", options)
    if settings.sets_aside:
        raise ValueError("latent= is for comparing subjects: one subject's trials have all lost the same directions")
    pooled, both = _pooled(first, second, *labels), " and ".join(labels)
    if flat := sorted(_flat_rows(first) ^ _flat_rows(second)):
        names = shorten(pooled.names[0][row] for row in flat)
        raise ValueError(f"row {names} is flat in only one of {both}, which would pass for a difference: leave it out")
    in_first, centred = torch.arange(len(pooled)) < len(first), pooled.equal_lengths and settings.scale != "none"
    moments, values = prepare(pooled, settings).moments, {}
    flag_bridges(moments, pooled.positions)
    for mode, (fibres, size) in pooled_fibres(pooled, moments).items():
        if (
            list(map(fold, second.names[mode])) != list(map(fold, first.names[mode]))
            and second.names[mode] != first.names[mode]
        ):
            raise ValueError(f"{both} differ in their {mode_label(mode)} nodes, or in the order of those")
        values[mode] = trial_values(fibres, in_first, size, settings.lagged, centred)
        _check_independence(values[mode].table, in_first)
    nodes = Nodes({mode: pooled.names[mode] for mode in values}, pooled.positions, len(pooled.names))
    mode, chose = next(iter(values)), settings.whiten == "auto"
    whitener, evoked = moments.whitener(mode)[0], (moments.removed_evoked(mode),)
    provenance = Provenance.now(first, second, whitener=whitener, evoked=evoked, chose_whitener=chose)
    return Sides(values, nodes, settings, provenance)


def _flat_rows(trials: Trials) -> set[int]:
    is_flat = torch.stack([(run.flatten(1) == run.flatten(1)[:, :1]).all(1) for run in trials.runs]).all(0)
    return set(is_flat.nonzero()[:, 0].tolist()) if math.prod(trials.shape[1:]) > 1 else set()


def _pooled(first: Trials, second: Trials, a: str, b: str) -> Trials:
    if first.sfreq and second.sfreq and not math.isclose(first.sfreq, second.sfreq, rel_tol=1e-4):
        raise ValueError(f"{a} is sampled at {first.sfreq:g} Hz and {b} at {second.sfreq:g} Hz: resample one of them")
    if first.shape[:-1] != second.shape[:-1] or (len(first.shape) > 2 and first.shape != second.shape):
        raise ValueError(f"the trials of {a} have the shape {first.shape}, but those of {b} have {second.shape}")
    longer = max(first, second, key=lambda trials: trials.shape[-1])
    pooled = Trials([*first.runs, *second.runs], longer.names, first.positions, sfreq=first.sfreq or second.sfreq)
    pooled._history = first._history
    return pooled


def _check_independence(values: Tensor, in_first: Tensor) -> None:
    """Subjects that were pooled without their names show as stretches of trials that resemble each other."""
    correlation = serial_correlation(values, in_first)
    cause = f"successive trials resemble each other (correlation at least {correlation:.2f})"
    if correlation > _CLUSTERED:
        raise ValueError(
            f"{cause}, as when several subjects or sessions are pooled, so the trial cannot be the unit. "
            "Keep each subject or session apart, in a list or dict or in a folder of its own."
        )
    if correlation > _DRIFTING:
        warn(f"{cause}, as after slow drift or pooling subjects. Unless the sides alternated, p-values are too small.")
