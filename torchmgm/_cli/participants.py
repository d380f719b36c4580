"""A study's subjects, picked by a table with a row for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from torchmgm._base.validation import Name, shorten
from torchmgm._base.warnings import warn
from torchmgm._groups.subjects import Subjects, subject_count
from torchmgm._readers.loading import load
from torchmgm._readers.participants import read_participants


def load_study(source: str, reading: dict[str, Any]) -> Subjects:
    trials = load(source, **reading)
    if not subject_count(trials):
        raise ValueError(f"{source} names no subjects: give each a folder of its own, or a table a subject column")
    return Subjects.of(trials)


@dataclass(frozen=True)
class Participants:
    table: pd.DataFrame

    @classmethod
    def read(cls, file: Path | None, source: str) -> "Participants":
        usual = Path(source).expanduser() / "participants.tsv"
        if file is None and not usual.is_file():
            raise FileNotFoundError(f"there is no {usual}: name the table of subjects with --participants")
        return cls(read_participants(file.expanduser() if file else usual))

    def rows(self, subjects: Sequence[Name]) -> pd.DataFrame:
        """Indexed by the subjects that the table lists."""
        ids = [_bare(name) for name in self.table.index]
        listed = [subject for subject in subjects if _bare(subject) in ids]
        if repeated := [subject for subject in listed if ids.count(_bare(subject)) > 1]:
            raise ValueError(f"the participants table has several rows for {shorten(repeated)}")
        if not listed:
            raise ValueError(
                f"the participants table lists {shorten(self.table.index, 3)}, but the data {shorten(subjects, 3)}"
            )
        return self.table.iloc[[ids.index(_bare(subject)) for subject in listed]].set_axis(listed)

    def column(self, name: str) -> str:
        """Its name as the table spells it."""
        spellings = [each for each in self.table if str(each).strip().lower() == name.lower()]
        if name not in self.table and len(spellings) != 1:
            raise ValueError(f"the participants table has no column {name!r}; it has {shorten(self.table)}")
        return name if name in self.table else spellings[0]

    def values(self, study: Subjects, name: str) -> dict[Name, str]:
        """As text, for the subjects that have one."""
        column = self.rows(study.names)[self.column(name)].dropna()
        return {subject: _as_text(value) for subject, value in column.items()}

    def of(self, study: Subjects, where: Sequence[tuple[str, str]]) -> Subjects:
        """The listed subjects that meet every condition. Values for one column are alternatives."""
        listed = list(self.rows(study.names).index)
        if unlisted := [subject for subject in study.names if subject not in listed]:
            warn(f"left out, because the participants table does not list them: {shorten(unlisted)}")
        for name in dict(where):
            values = self.values(study, name)
            wanted = {_as_text(value) for column, value in where if column == name}
            if absent := wanted - set(values.values()):
                raise ValueError(
                    f"no subject's {name} is {min(absent)!r}; they have {shorten(sorted({*values.values()}))}"
                )
            listed = [subject for subject in listed if values.get(subject) in wanted]
        return study.only(listed)


def _bare(subject: Name) -> str:
    """Folders say ``sub-044`` where a spreadsheet may say ``44``."""
    text = str(subject).strip().removeprefix("sub-")
    return str(int(text)) if text.isdecimal() else text


def _as_text(value: object) -> str:
    """A column of whole numbers with a gap in it is read as decimals."""
    return str(value).strip().removesuffix(".0")
