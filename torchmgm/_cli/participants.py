"""A study's subjects, picked by a table with a row for each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import pandas as pd

from torchmgm._base.names import distinct, fold, usual_spellings, without_padding
from torchmgm._base.validation import Name, shorten
from torchmgm._base.warnings import Remark, warn
from torchmgm._data.trials import Trials
from torchmgm._groups.subjects import Subjects, subject_count
from torchmgm._readers.assembly.identifiers import match_subjects
from torchmgm._readers.loading import read
from torchmgm._readers.options import Options
from torchmgm._readers.participants import read_participants

_NEARLY = 0.75  # of the letters agree, as with one slip in four


def load_apart(source: str, reading: dict[str, Any], table: "Participants | None") -> Trials:
    """As ``load``, for trials whose subjects will not be pooled. The table tells loose files apart."""
    listed = tuple(table.table.index) if table else ()
    return read(source, replace(Options.checked(**reading), listed=listed, pools_subjects=False))


def load_study(source: str, reading: dict[str, Any], table: "Participants | None") -> Subjects:
    trials = load_apart(source, reading, table)
    if not subject_count(trials):
        raise ValueError(f"{source} names no subjects: give each a folder of its own, or a table a subject column")
    return Subjects.of(trials)


def same_label(first: object, second: object) -> bool:
    """Whatever its case, and however a whole number is written."""
    return _label_key(first) == _label_key(second)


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
        if not (found := match_subjects(subjects, list(self.table.index))):
            raise ValueError(
                f"the participants table lists {shorten(self.table.index, 3)}, but the data {shorten(subjects, 3)}"
            )
        listed = [subject for subject in dict.fromkeys(subjects) if subject in found]
        return self.table.iloc[[found[subject] for subject in listed]].set_axis(pd.Index(listed, name="subject"))

    def flag_absent(self, subjects: Sequence[Name], reading: dict[str, Any]) -> None:
        """Unless the user picked the subjects."""
        having = set(match_subjects(subjects, list(self.table.index)).values())
        absent = [name for row, name in enumerate(self.table.index) if row not in having]
        if having and absent and "subject" not in reading:
            warn(f"the participants table also lists {shorten(absent)}, of whom no data were read")

    def column(self, name: str) -> str:
        """Its name as the table spells it."""
        spellings = [each for each in self.table if fold(each) == fold(name)]
        if name not in self.table and len(spellings) != 1:
            raise ValueError(f"the participants table has no column {name!r}; it has {shorten(self.table)}")
        return name if name in self.table else spellings[0]

    def values(self, study: Subjects, name: str) -> dict[Name, str]:
        """As text, in each label's usual spelling. The subjects that have none are left out, with a warning."""
        column = self.rows(study.names)[self.column(name)].dropna()
        if blank := [subject for subject in study.names if subject not in column.index]:
            warn(f"left out, because they have no {name}: {shorten(blank)}")
        texts = [str(value).removesuffix(".0") for value in column]  # a gap turns whole numbers into decimals
        spelt = usual_spellings(texts, _label_key)
        return {subject: spelt[text] for subject, text in zip(column.index, texts, strict=True)}

    def of(self, study: Subjects, where: Sequence[tuple[str, str]]) -> Subjects:
        """The listed subjects that meet every condition. Values for one column are alternatives."""
        listed = list(self.rows(study.names).index)
        if unlisted := [subject for subject in study.names if subject not in listed]:
            warn(f"left out, because the participants table does not list them: {shorten(unlisted)}")
        study = whole = study.only(listed)
        for name in dict.fromkeys(self.column(column) for column, _ in where):
            values = self.values(whole, name)
            wanted = [value for column, value in where if self.column(column) == name]
            for label in wanted:
                if not any(same_label(label, value) for value in values.values()):
                    raise ValueError(
                        f"no subject's {name} is {label!r}; they have {shorten(distinct(values.values()))}"
                    )
            chosen = having(values, wanted)
            report_others(name, {subject: values[subject] for subject in study.names if subject in values}, wanted)
            study = study.only([subject for subject in study.names if subject in chosen])
        return study


def having(values: dict[Name, str], labels: Sequence[str]) -> list[Name]:
    return [subject for subject, value in values.items() if any(same_label(value, label) for label in labels)]


def report_others(column: str, values: dict[Name, str], labels: Sequence[str]) -> None:
    """Say whom a choice of labels leaves out. A label that nearly is a chosen one may be a slip, and gets a warning."""
    for other in distinct(value for value in values.values() if not any(same_label(value, each) for each in labels)):
        subjects = shorten(having(values, [other]), 4)
        if get_close_matches(fold(other), [*map(fold, labels)], cutoff=_NEARLY):
            warn(f"left out, because their {column} is {other!r} and not {' or '.join(labels)}: {subjects}")
        else:
            print(remark := f"Left out, because their {column} is {other}: {subjects}.")
            warn(remark, Remark)


def _label_key(label: object) -> str:
    return without_padding(fold(label).removesuffix(".0"))
