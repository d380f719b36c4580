"""Folders of several subjects, read one subject at a time."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from torchmgm._base.validation import Name, shorten
from torchmgm._base.warnings import warn
from torchmgm._data.study import Study
from torchmgm._data.trials import Trials
from torchmgm._readers.assembly.assembler import Assembler, checked_finite
from torchmgm._readers.assembly.blocks import Block
from torchmgm._readers.assembly.names import distinct, find_labels, is_chosen, natural_key
from torchmgm._readers.folders import find_in, read_entries
from torchmgm._readers.options import Options
from torchmgm._readers.origins import Entry, find_entries
from torchmgm._readers.text.matrices import Layout, Matrix, find_layout

_SUBJECTS_THAT_SHOW_THE_LAYOUT = 3


@dataclass(frozen=True, eq=False, repr=False)
class _Subjects(Mapping[str, Trials]):
    """Reads a subject at each look-up and keeps nothing, so threads may share it."""

    place: str
    entries: Mapping[str, list[Entry]]
    options: Options
    layout: Layout | None
    row_order: Sequence[Name] = ()

    def __getitem__(self, subject: str) -> Trials:
        return self._read(self.entries[subject], f"subject {subject} of {self.place}")

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __contains__(self, subject: object) -> bool:
        return subject in self.entries

    def pooled(self) -> Trials:
        return self._read([entry for own in self.entries.values() for entry in own], self.place)

    def _read(self, entries: list[Entry], place: str) -> Trials:
        assembler = Assembler(place, self.options)
        blocks = read_entries(entries, assembler, self.layout)
        return checked_finite(assembler.assemble(blocks, sort=True, row_order=self.row_order), place)


def read_folder(folder: Path, options: Options) -> Trials:
    """A ``Study`` if the paths name several subjects, and the files do not name their own."""
    place, entries = str(folder), find_entries(folder)
    by_subject = _by_subject(entries)
    if "" in by_subject or len(by_subject) < 2 or (probe := _probe(by_subject, options, place)) is None:
        assembler = Assembler(place, options)
        return assembler.assemble(read_entries(_chosen(entries, options), assembler), sort=True)
    if options.subject:
        picked = find_labels(options.subject, list(by_subject), "subject", place)
        by_subject = {subject: by_subject[subject] for subject in picked}
    chosen = _by_subject(_chosen([entry for own in by_subject.values() for entry in own], options))
    if lacking := [subject for subject in by_subject if subject not in chosen]:
        warn(f"{place}: left out {shorten(lacking)}, without condition {shorten(options.condition or ())}")
    subjects = _Subjects(place, chosen, replace(options, subject=None), *probe)
    first = subjects[next(iter(subjects))]
    if len(subjects) == 1:
        return first
    subjects = replace(subjects, row_order=first.names[0])
    return Study(subjects, subjects.pooled)


def _by_subject(entries: list[Entry]) -> dict[str, list[Entry]]:
    groups = defaultdict(list)
    for entry in sorted(entries, key=lambda entry: natural_key(entry.subject)):
        groups[entry.subject].append(entry)
    return dict(groups)


def _chosen(entries: list[Entry], options: Options) -> list[Entry]:
    """Those whose paths have the wanted conditions, if paths have them all. Others may lie inside the files."""
    known = distinct(entry.condition for entry in entries)
    wanted = options.condition or ()
    if not wanted or not all(any(is_chosen(label, [name], "condition") for label in known) for name in wanted):
        return entries
    return [entry for entry in entries if is_chosen(entry.condition, wanted, "condition")]


def _probe(by_subject: dict[str, list[Entry]], options: Options, place: str) -> tuple[Layout | None] | None:
    """The layout of the subjects' matrices, if they have any; or ``None`` if the files name their own subjects."""

    def items_of(entries: list[Entry]) -> Iterator[Block | Matrix]:
        with suppress(ValueError):  # a subject's flaws are reported when it is read
            yield from (
                item for _, item in find_in(entries, Assembler(place, replace(options, subject=None, condition=None)))
            )

    groups = iter(_chosen(own, options) for own in by_subject.values() if not own[0].is_read_whole)
    matrices: list[Matrix] = []
    for item in itertools.chain.from_iterable(map(items_of, itertools.islice(groups, _SUBJECTS_THAT_SHOW_THE_LAYOUT))):
        if isinstance(item, Matrix):
            matrices.append(item)
        elif any(item.subjects):
            return None
    others = (item for own in groups for item in items_of(own) if isinstance(item, Matrix))
    return (find_layout(matrices, options, place, others=others) if matrices else None,)
