"""Each subject's Gram matrices, made in the same way for all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import mean
from statistics import mode as commonest
from typing import Any

from torchmgm._base.nulls import numerical_rank
from torchmgm._base.validation import Name, mode_index
from torchmgm._base.warnings import warn
from torchmgm._data.trials import Trials
from torchmgm._estimate.bridges import flag_bridges
from torchmgm._estimate.choice import choose
from torchmgm._estimate.fitting import prepare
from torchmgm._estimate.result import Result
from torchmgm._estimate.settings import Settings
from torchmgm._groups import audit, lengths
from torchmgm._groups.estimates import SampleCorrelation
from torchmgm._groups.subjects import Subjects, Visitor, blaming, every_row, order_of
from torchmgm._prose.graphs import extent_of
from torchmgm._storage.groups import Nodes
from torchmgm._storage.provenance import Extent

# The options of fit that shape a Gram matrix. The others choose a graph from it.
OPTIONS = ("scale", "whiten", "latent", "modes", "band", "sfreq", "lagged", "missing")
_LEAST_RANK_SHARE = 0.8  # of the nodes; a lower rank comes from a filter or a short recording, and not from cleaning


@dataclass(frozen=True)
class Measured:
    correlations: Mapping[int, SampleCorrelation]
    nodes: Nodes
    whiten: Any  # the kind that was used
    whitener: str | None  # and its name in a result's decisions
    extent: Extent
    length: int  # the columns of all its samples
    directions: int  # that were set aside, in all its modes
    evoked: bool | None  # whether that response was removed; None for one recording, or if it is not known
    lacks_a_few: bool = False  # directions, as after a reference or ICA
    cut: bool = False

    @classmethod
    def of_trials(cls, settings: Settings, trials: Trials, length: int | None = None) -> "Measured":
        whole = lengths.length_of(trials)
        if length is not None and length < whole:
            trials = lengths.shortened(trials, length)
        estimator = prepare(trials, settings)
        moments, modes = estimator.moments, estimator.moments.plan.wanted
        choices = choose(estimator, settings)[0] if settings.sets_aside else {}
        grams = dict(moments.grams) | {mode: each.tests.gram for mode, each in choices.items() if each.tests}
        correlations = {
            mode: SampleCorrelation.of(grams[mode], moments.effective_sizes[mode], moments.gaps) for mode in modes
        }
        nodes = Nodes({mode: trials.names[mode] for mode in modes}, trials.positions, len(trials.names))
        lacks = any(
            _LEAST_RANK_SHARE * len(grams[mode]) <= numerical_rank(moments.grams[mode]) for mode in moments.dependent
        )
        flag_bridges(moments, trials.positions)
        whitener, extent = moments.whitener(modes[0])[0], Extent.of(trials, is_series=moments.plan.layout == "series")
        kept, directions = lengths.length_of(trials), sum(each.modelled_directions for each in choices.values())
        evoked, cut = moments.removed_evoked(modes[0]) if len(trials) > 1 else None, kept < whole
        return cls(correlations, nodes, moments.plan.whiten, whitener, extent, kept, directions, evoked, lacks, cut)

    @classmethod
    def of_result(cls, result: Result, modes: Sequence[Any]) -> "Measured":
        """A result's Gram matrices are its subject's alone, whatever its graph borrowed."""
        fits = {mode_index(mode, len(result._names)): result._fit(mode) for mode in modes}
        if any(fit.effective_size is None for fit in fits.values()):
            raise ValueError("its result lacks the effective sample size: pass its data instead")
        correlations = {
            mode: SampleCorrelation.of(fit.gram, fit.effective_size or 0, fit.gaps) for mode, fit in fits.items()
        }
        nodes = Nodes({mode: result.names(mode) for mode in fits}, result._positions, len(result._names))
        made, length = result.decisions(next(iter(fits))), result._n * len(result._names[-1])
        directions = sum(result._modelled_directions(mode) for mode in fits)
        whiten, evoked = result.settings["whiten"], made["evoked"] if result._n > 1 else None
        return cls(correlations, nodes, whiten, made["whitener"], extent_of(result), length, directions, evoked)

    def ordered_as(self, first: "Measured") -> "Measured":
        correlations = dict(self.correlations)
        for mode, wanted in first.nodes.names.items():
            if tuple(own := self.nodes.names[mode]) != tuple(wanted):
                correlations[mode] = correlations[mode].reordered(order_of(own, wanted, mode))
        return replace(self, correlations=correlations)


def measuring_settings(caller: str, options: Mapping[str, Any]) -> Settings:
    """Nothing is set aside unless asked for: a longer recording would show more hidden sources than a short one."""
    if others := [name for name in options if name not in OPTIONS]:
        raise TypeError(f"{caller} takes no {others[0]}=. Of fit's options it takes {', '.join(OPTIONS)}.")
    defaults: dict[str, Any] = {"latent": 0, "modes": "row"}
    return Settings(**defaults | {name: value for name, value in options.items() if value is not None})


def measure_alike(studies: Mapping[str, Subjects], settings: Settings, rows: Sequence[Name] = ()) -> list[Measured]:
    """Every subject of one study, or of two that are to be compared. The keys say what to call their subjects."""
    allows_gaps = settings.missing == "allow"
    visitor = Visitor(rows or (every_row(studies) if allows_gaps else ()), allows_gaps=allows_gaps)
    places = [(label, study.only([subject])) for label, study in studies.items() for subject in study.names]
    parts = [visitor.map(partial(Measured.of_trials, settings), study, label) for label, study in studies.items()]
    found = [each for part in parts for each in part]
    audit.flag_unequal_rates(visitor.footprints)
    for label, study in studies.items():
        audit.flag_short({name: visitor.footprints[name] for name in (f"{label} {each}" for each in study.names)})
    if len(parts) == 2:  # features may well be wanted of a sample twice
        audit.flag_duplicates(visitor.footprints)

    def measure_again(index: int, settings: Settings, length: int) -> None:
        label, alone = places[index]
        (found[index],) = visitor.map(partial(Measured.of_trials, settings, length=length), alone, label)

    for index, length in enumerate(_fair_lengths(parts[0], parts[1], list(studies)) if len(parts) == 2 else ()):
        if length < found[index].length:
            measure_again(index, settings, length)
    # Left to itself, the kind of whitener could follow the group too.
    kinds = [each.whiten for each in found]
    usual = "ar" if commonest(kinds) is True and len(set(kinds)) > 1 else commonest(kinds)  # dense needs trials
    for index, each in enumerate(found):
        if each.whiten != usual:
            measure_again(index, replace(settings, whiten=usual), each.length)
    visitor.drop_doubts_of_lone_graphs()
    visitor.warn()
    return in_one_order(found, [f"{label} {alone.names[0]}" for label, alone in places])


def _fair_lengths(first: Sequence[Measured], second: Sequence[Measured], labels: Sequence[str]) -> list[int]:
    a, b = ([each.length for each in part] for part in (first, second))
    if not lengths.differ(a, b):
        return a + b
    warn(
        f"{labels[0]}s have {mean(a):,.0f} columns on average, and {labels[1]}s {mean(b):,.0f}. "
        "That could pass for a difference, so the longer ones were cut to match."
    )
    return lengths.matched(a, b) + lengths.matched(b, a)


def in_one_order(found: Sequence[Measured], labels: Sequence[str]) -> list[Measured]:
    ordered = []
    for each, label in zip(found, labels, strict=True):
        with blaming(label):
            ordered.append(each.ordered_as(found[0]))
    return ordered
