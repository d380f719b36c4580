"""Subjects, however they were given, lined up by node name and read one at a time."""

import os
import re
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch

from torchmgm._base.names import fold
from torchmgm._base.progress import Progress
from torchmgm._base.threads import map_threads, recover_from_fork
from torchmgm._base.validation import Name, mode_label, shorten
from torchmgm._base.warnings import Notice, collected, warn
from torchmgm._data.study import Study
from torchmgm._data.trials import Trials, listed
from torchmgm._estimate.result import Result
from torchmgm._groups.audit import Footprint
from torchmgm._readers.loading import as_trials, load

Outcome = TypeVar("Outcome")

# Doubts about the graph that a subject would have had alone, which neither a group nor a comparison returns.
OF_LONE_GRAPHS = re.compile("best guesses|expected to be false|no pair has enough evidence")
_MOST_NAMED = 30
_FIGURE = re.compile(r"\b\d+(?:[.,]\d+)*")


@dataclass(frozen=True)
class Subjects:
    """``read`` gives a subject's data. Subjects that are not ``named`` count from 0.

    Those ``of_trials`` came with their trials, and were not listed one by one.
    """

    names: tuple[Name, ...]
    read: Callable[[Name], Any]
    named: bool = True
    holds_results: bool = False
    of_trials: bool = False

    @classmethod
    def of(cls, x: Any, *, allows_gaps: bool = False) -> "Subjects":
        if isinstance(x, Subjects):
            return x
        if isinstance(x := listed(x), list | tuple):
            return replace(cls.of(dict(enumerate(x))), named=False)
        if not isinstance(x, Mapping):
            x = as_trials(x, pools_subjects=False, allows_gaps=allows_gaps)
            if not subject_count(x):
                raise ValueError(
                    "these samples do not say whose they are. Pass a list or dict with an entry for each subject, "
                    "such as list(x) if the first axis counts subjects, or Trials with subjects=."
                )
            return replace(cls.of(x.by_subject()), of_trials=True)
        x = {key: listed(each) for key, each in x.items()} if isinstance(x, dict) else x
        keys = {_plain(key): key for key in x}
        fitted = isinstance(x, dict) and any(isinstance(each, Result) for each in x.values())
        return cls(tuple(keys), lambda subject: x[keys[subject]], holds_results=fitted)

    def only(self, subjects: Sequence[Name]) -> "Subjects":
        return replace(self, names=tuple(subjects))

    def trials(self, subject: Name, *, allows_gaps: bool = False) -> Trials:
        """One matrix is one recording."""
        x = self.read(subject)
        if isinstance(x, str | os.PathLike):
            return load(x, missing="allow" if allows_gaps else "error")
        if isinstance(x, np.ndarray) and x.dtype == object:  # as NumPy unpacks Trials
            x = list(x)
        return as_trials(x[None] if hasattr(x, "__dlpack__") and x.ndim == 2 else x, allows_gaps=allows_gaps)

    def __len__(self) -> int:
        return len(self.names)


def subject_count(trials: Trials) -> int:
    """Without reading a study that is still on disk."""
    return len(trials.by_subject() if isinstance(trials, Study) else set(trials.subjects or ()))


def _plain(key: Any) -> Name:
    """Plain Python values only, so that results can be saved without pickle."""
    key = key.item() if hasattr(key, "item") else key
    return key if type(key) in (int, float) else str(key)


def every_row(studies: Mapping[str, Subjects]) -> tuple[Name, ...]:
    """The rows that any subject has, in the fullest one's order. Warnings come when the subjects are read again."""
    lists: dict[tuple[Name, ...], None] = {}
    for label, study in studies.items():
        for subject in study.names:
            with collected(), blaming(f"{label} {subject}"):
                lists[study.trials(subject, allows_gaps=True).names[0]] = None
    rows: list[Name] = []
    for own in sorted(lists, key=len, reverse=True):
        rows += _lacking(rows, own) if not rows or _are_named(rows, own) else ()
    return tuple(rows)


def _are_named(*lists: Sequence[Name]) -> bool:
    """Rows that merely count from 0 cannot say which of them is absent."""
    return all(list(rows) != list(range(len(rows))) for rows in lists)


def _lacking(nodes: Sequence[Name], wanted: Sequence[Name]) -> list[Name]:
    key = _key_for(nodes, wanted)
    own = set(map(key, nodes))
    return [node for node in wanted if key(node) not in own]


def _with_gaps_for(trials: Trials, rows: Sequence[Name]) -> Trials:
    if not (absent := _lacking(trials.names[0], rows)) or not _are_named(rows, trials.names[0]):
        return trials
    runs = [
        torch.cat([run.double(), run.double().new_full((len(absent), *run.shape[1:]), torch.nan)])
        for run in trials.runs
    ]
    padded = Trials(runs, [[*trials.names[0], *absent], *trials.names[1:]], trials.positions, sfreq=trials.sfreq)
    padded._history = trials._history
    return padded


def lined_up(trials: Trials, rows: Sequence[Name], *, allows_gaps: bool = False) -> Trials:
    """The trials with their rows in the order and the spelling of ``rows``; with gaps for those that they lack."""
    trials = _with_gaps_for(trials, rows) if allows_gaps else trials
    if trials.names[0] == tuple(rows):
        return trials
    order = order_of(trials.names[0], rows)
    trials = load(
        trials, channels=[str(trials.names[0][row]) for row in order], missing="allow" if allows_gaps else "error"
    )
    spelt = dict(zip(map(str, trials.names[0]), map(str, rows), strict=True))
    trials.positions = {spelt[name]: position for name, position in trials.positions.items()}
    trials.names = (tuple(rows), *trials.names[1:])
    return trials


def order_of(nodes: Sequence[Name], first: Sequence[Name], mode: int = 0) -> list[int]:
    """Where each of the ``first`` subject's nodes is among these. Case counts only where it tells nodes apart."""
    key = _key_for(nodes, first)
    own = {key(node): index for index, node in enumerate(nodes)}
    differences = {"lacks": _lacking(nodes, first), "adds": _lacking(first, nodes)}
    if told := [f"{verb} {shorten(some, 5)}" for verb, some in differences.items() if some]:
        raise ValueError(
            f"its {mode_label(mode)} nodes differ from the first one's: it {' and '.join(told)}. "
            f"Keep the shared ones with {'window' if mode else 'channels'}= in load."
            + ' With missing="allow", a subject may lack some.'
            * (not mode and _are_named(nodes, first))
        )
    return [own[key(node)] for node in first]


def _key_for(*lists: Sequence[Name]) -> Callable[[Name], Name]:
    return partial(_spelling, folded=all(len(set(map(fold, each))) == len(each) for each in lists))


def _spelling(node: Name, folded: bool) -> Name:
    return fold(node) if folded and isinstance(node, str) else node


class Visitor:
    """Runs work on subjects side by side, and keeps their warnings so that each kind is given once."""

    def __init__(self, rows: Sequence[Name] = (), *, allows_gaps: bool = False) -> None:
        self._allows_gaps = allows_gaps
        self.rows = rows  # by default the first subject's
        self.warnings: list[tuple[str, type[Warning], str]] = []
        self.footprints: dict[str, Footprint] = {}
        self._reading = threading.Lock()

    def map(self, work: Callable[[Trials], Outcome], study: Subjects, label: str = "subject") -> list[Outcome]:
        def visit(subject: Name) -> tuple[Outcome, list[Notice], Footprint]:
            with _holding_warnings(f"{label} {subject}") as notices, blaming(f"{label} {subject}"):
                with self._reading:
                    trials = study.trials(subject, allows_gaps=self._allows_gaps)
                self.rows = self.rows or trials.names[0]
                trials = lined_up(trials, self.rows, allows_gaps=self._allows_gaps)
                return work(trials), notices, Footprint.of(trials)

        recover_from_fork()
        alone = int(not self.rows)
        with Progress("subjects", len(study)) as progress:
            visits = map_threads(visit, study.names[:alone], 1, progress.advance)
            visits += map_threads(visit, study.names[alone:], torch.get_num_threads(), progress.advance)
        for subject, (_, notices, footprint) in zip(study.names, visits, strict=True):
            self.warnings += [(f"{label} {subject}", category, message) for message, category in notices]
            self.footprints[f"{label} {subject}"] = footprint
        return [outcome for outcome, *_ in visits]

    def drop_doubts_of_lone_graphs(self) -> None:
        self.warnings = [each for each in self.warnings if not OF_LONE_GRAPHS.search(each[-1])]

    def warn(self) -> None:
        """Warnings that differ only in their figures and names are of one kind. Each subject's names are kept."""
        kinds: dict[tuple[type[Warning], str], dict[str, str]] = defaultdict(dict)
        for subject, category, message in self.warnings:
            words = [word for word in message.partition(":")[0].split() if word.isalpha()]
            kinds[category, " ".join(words[:8])].setdefault(subject, message)
        for (category, _), messages in kinds.items():
            (subject, message), *others = messages.items()
            label = "".join(subject.partition("subject ")[:2])
            rest = shorten((other.removeprefix(label) for other, _ in others), 5)
            own = [f"{clause} in {other}" for other, text in others for clause in _own_clauses(text, message)]
            message = f"{message.removesuffix('.')}. The others have: {shorten(own, _MOST_NAMED)}" if own else message
            warn(f"{subject}{f' (and likewise {rest})' if others else ''}: {message}", category)


def _own_clauses(message: str, model: str) -> list[str]:
    """Those of its first sentence, on either side of a colon, that differ from the model's by more than figures."""
    shared = _FIGURE.sub("", model).partition(". ")[0].split(": ")
    return [clause for clause in message.partition(". ")[0].split(": ") if _FIGURE.sub("", clause) not in shared]


@contextmanager
def _holding_warnings(whom: str) -> Iterator[list[Notice]]:
    """After a failure they are given at once, since they may name its cause."""
    try:
        with collected() as notices:
            yield notices
    except ValueError:
        for message, category in notices:
            warn(f"{whom}: {message}", category)
        raise


@contextmanager
def blaming(whom: str) -> Iterator[None]:
    """Say whose data an error is about."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise (ValueError if isinstance(error, ValueError) else TypeError)(f"{whom}: {error}") from error
