"""Each subject's Gram matrices, made in the same way for all."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torchmgm._base.validation import Name, mode_index
from torchmgm._data.trials import Trials
from torchmgm._estimate.choice import choose
from torchmgm._estimate.fitting import prepare
from torchmgm._estimate.result import Result
from torchmgm._estimate.settings import Settings
from torchmgm._groups.estimates import Spread
from torchmgm._groups.study import Study, Visitor, blaming, require_same_nodes
from torchmgm._storage.groups import Nodes

# The options of fit that shape a Gram matrix. The others choose a graph from it.
OPTIONS = ("scale", "whiten", "latent", "modes", "band", "sfreq", "lagged")


@dataclass(frozen=True)
class Measured:
    spreads: Mapping[int, Spread]
    nodes: Nodes
    whiten: Any  # the kind that was used

    @classmethod
    def of_trials(cls, trials: Trials, settings: Settings) -> "Measured":
        estimator = prepare(trials, settings)
        moments, modes = estimator.moments, estimator.moments.plan.wanted
        grams = dict(moments.grams)
        if settings.sets_aside:
            choices = choose(estimator, settings)[0]
            grams |= {mode: choice.tests.gram for mode, choice in choices.items() if choice.tests}
        spreads = {mode: Spread.of(grams[mode], moments.effective_sizes[mode]) for mode in modes}
        nodes = Nodes({mode: trials.names[mode] for mode in modes}, trials.positions, len(trials.names))
        return cls(spreads, nodes, moments.plan.whiten)

    @classmethod
    def of_result(cls, result: Result, modes: Sequence[Any]) -> "Measured":
        """A result's Gram matrices are its subject's alone, whatever its graph borrowed."""
        fits = {mode_index(mode, len(result._names)): result._fit(mode) for mode in modes}
        if any(fit.effective_size is None for fit in fits.values()):
            raise ValueError("its result lacks the effective sample size: pass its data instead")
        spreads = {mode: Spread.of(fit.gram, fit.effective_size or 0) for mode, fit in fits.items()}
        nodes = Nodes({mode: result.names(mode) for mode in fits}, result._positions, len(result._names))
        return cls(spreads, nodes, result.settings["whiten"])

    def ordered_as(self, first: "Measured") -> "Measured":
        spreads = dict(self.spreads)
        for mode, wanted in first.nodes.names.items():
            if tuple(own := self.nodes.names[mode]) != tuple(wanted):
                require_same_nodes(own, wanted, mode)
                order = [own.index(name) for name in wanted]
                spreads[mode] = replace(spreads[mode], correlation=spreads[mode].correlation[order][:, order])
        return replace(self, spreads=spreads)


def measuring_settings(caller: str, options: Mapping[str, Any]) -> Settings:
    """Nothing is set aside unless asked for: a longer recording would show more hidden sources than a short one."""
    if others := [name for name in options if name not in OPTIONS]:
        raise TypeError(f"{caller} takes no {others[0]}=. Of fit's options it takes {', '.join(OPTIONS)}.")
    given = {name: value for name, value in options.items() if value is not None}
    return Settings(**{"latent": 0, "modes": "row"} | given)


def measure_alike(studies: Mapping[str, Study], settings: Settings, rows: Sequence[Name] = ()) -> list[Measured]:
    """Every subject of every study, in order. The keys say what to call their subjects."""
    visitor = Visitor(rows)
    places = [(label, study, subject) for label, study in studies.items() for subject in study.subjects]
    found = [
        each
        for label, study in studies.items()
        for each in visitor.map(lambda trials: Measured.of_trials(trials, settings), study, label)
    ]
    # Left to itself, the choice of whitener would follow a recording's length, and with it perhaps the group.
    usual = Counter(each.whiten for each in found).most_common(1)[0][0]
    for index, (label, study, subject) in enumerate(places):
        if found[index].whiten != usual:
            alike = replace(settings, whiten=usual)
            (found[index],) = visitor.map(lambda x, alike=alike: Measured.of_trials(x, alike), study.only([subject]), label)
    visitor.warn()
    return in_one_order(found, [f"{label} {subject}" for label, _, subject in places])


def in_one_order(found: Sequence[Measured], labels: Sequence[str]) -> list[Measured]:
    ordered = []
    for each, label in zip(found, labels, strict=True):
        with blaming(label):
            ordered.append(each.ordered_as(found[0]))
    return ordered
