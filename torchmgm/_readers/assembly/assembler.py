"""Choosing single trials by subject and condition, and lining them up by name."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchmgm._base.validation import Name, describe_cell, shorten
from torchmgm._base.warnings import warn
from torchmgm._data.trials import Trials
from torchmgm._readers.assembly.names import find_names, fold, natural_key
from torchmgm._readers.assembly.picking import pick_columns, pick_rows
from torchmgm._readers.options import Options


@dataclass(frozen=True)
class Trial:
    """One ``(p, q)`` matrix, and where it was found. An empty subject or condition is unknown."""

    place: str
    values: np.ndarray
    rows: Sequence[Name]
    columns: Sequence[Name]
    subject: str = ""
    condition: str = ""
    number: Name = 0


class Pool:
    """Readers ask what it ``wants`` and ``add`` that; ``stack`` then gives the trials."""

    def __init__(self, place: str, options: Options) -> None:
        self.place = place
        self.options = options
        self._trials: list[Trial] = []
        self._skipped: dict[str, list[str]] = defaultdict(list)
        self._seen: set[tuple[str, str]] = set()

    def wants(self, subject: str, condition: str) -> bool:
        self._seen.add((subject, condition))
        return is_chosen(subject, self.options.subject) and is_chosen(condition, self.options.condition)

    def add(self, trial: Trial) -> None:
        self._trials.append(trial)

    def skip(self, what: str, name: str) -> None:
        """Note something that was left out, for one warning about all of its kind."""
        self._skipped[what].append(name)

    def stack(self) -> Trials:
        """The trials by subject, condition and number, with nodes in the first trial's order."""
        self._check_choice()
        trials = self._without_copies(sorted(self._trials, key=_order))
        for what, names in self._skipped.items():
            warn(f"{self.place}: skipped {what} ({len(names)}): {shorten(names, 4)}")
        if not trials:
            raise ValueError(f"found no trials in {self.place}")
        first = self._pick(trials[0])
        data = np.empty((len(trials), *first.values.shape))
        for index, trial in enumerate(trials):
            data[index] = _align(_checked(self._pick(trial)), first)
        announce_pooling("subject", [trial.subject for trial in trials], self.place)
        announce_pooling("condition", [trial.condition for trial in trials], self.place)
        return Trials(data, [first.rows, first.columns])

    def _check_choice(self) -> None:
        subjects, place = self.options.subject, self.place
        if subjects:
            find_names(subjects, _distinct([subject for subject, _ in self._seen]), "subject", place)
            place = f"subject {shorten(subjects)} of {place}"
        if self.options.condition:
            known = [condition for subject, condition in self._seen if is_chosen(subject, subjects)]
            find_names(self.options.condition, _distinct(known), "condition", place)

    def _without_copies(self, trials: list[Trial]) -> list[Trial]:
        """UCI's one zip holds some trials three times: in the small, the large and the full set."""
        kept: list[Trial] = []
        namesakes: dict[tuple[str, str, Name], list[Trial]] = defaultdict(list)
        for trial in trials:
            earlier = namesakes[fold(trial.subject), fold(trial.condition), trial.number]
            if any(np.array_equal(trial.values, other.values) for other in earlier):
                self.skip("second copies of trials", trial.place)
                continue
            kept.append(trial)
            if trial.subject:  # without a subject, an equal number does not make it the same trial
                earlier.append(trial)
        return kept

    def _pick(self, trial: Trial) -> Trial:
        if self.options.channels is None and self.options.window is None:
            return trial
        rows = pick_rows(trial.rows, self.options, trial.place)
        columns = pick_columns(trial.columns, self.options, trial.place)
        return replace(
            trial,
            values=trial.values[np.ix_(rows, columns)],
            rows=[trial.rows[row] for row in rows],
            columns=[trial.columns[column] for column in columns],
        )


def is_chosen(name: str, chosen: Sequence[str] | None) -> bool:
    return chosen is None or fold(name) in map(fold, chosen)


def announce_pooling(option: str, names: Sequence[str], place: str) -> None:
    if len(distinct := _distinct(names)) > 1:
        warn(f"{place}: pooling {len(distinct)} {option}s ({shorten(distinct)}); pass {option}= to pick one")


def _distinct(names: Sequence[str]) -> list[str]:
    return sorted({fold(name): name for name in sorted(set(names)) if name}.values(), key=natural_key)


def _order(trial: Trial) -> tuple[object, ...]:
    return tuple(map(natural_key, (trial.subject, trial.condition, trial.number, trial.place)))


def _checked(trial: Trial) -> Trial:
    if not (finite := np.isfinite(trial.values)).all():
        cell = describe_cell(np.argwhere(~finite)[0].tolist(), [trial.rows, trial.columns])
        raise ValueError(f"{trial.place}: the value at {cell} is missing or not finite")
    return trial


def _align(trial: Trial, first: Trial) -> np.ndarray:
    values = trial.values
    for axis, what, names, wanted in (
        (0, "row", trial.rows, first.rows),
        (1, "column", trial.columns, first.columns),
    ):
        if names == wanted:
            continue
        index, wanted_keys = {_key(name): at for at, name in enumerate(names)}, set(map(_key, wanted))
        if missing := [name for name in wanted if _key(name) not in index]:
            raise ValueError(f"{trial.place} lacks {what} {shorten(missing)}, which {first.place} has")
        if extra := [name for name in names if _key(name) not in wanted_keys]:
            raise ValueError(f"{first.place} lacks {what} {shorten(extra)}, which {trial.place} has")
        if not len(names) == len(index) == len(wanted):
            raise ValueError(f"cannot line up {trial.place} with {first.place}: {what} names repeat")
        values = values.take([index[_key(name)] for name in wanted], axis)
    return values


def _key(name: Name) -> Name:
    return fold(name) if isinstance(name, str) else name
