"""``torchmgm compare``."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torchmgm._base.validation import shorten
from torchmgm._base.warnings import warn
from torchmgm._cli.participants import Participants, load_study
from torchmgm._cli.running import Options, for_each_band, take_reading_options, write_and_report
from torchmgm._groups.comparing import compare
from torchmgm._groups.measuring import OPTIONS, measuring_settings
from torchmgm._groups.results import Difference
from torchmgm._groups.subjects import Subjects, subject_count
from torchmgm._readers.loading import load


def run(
    source: str,
    out: Path,
    overwrite: bool = False,
    other: str | None = None,
    by: str | None = None,
    groups: Sequence[str] = (),
    participants: Path | None = None,
    where: Sequence[tuple[str, str]] = (),
    covariates: Sequence[str] = (),
    **options: Any,
) -> None:
    if (other is None) == (by is None) or (groups and other):
        raise ValueError("say what to compare: either PATH and OTHER, or PATH with --by COLUMN and perhaps --groups")
    reading, runs = take_reading_options(options), for_each_band(options)
    for each in runs:
        measuring_settings("compare", {name: value for name, value in each.items() if name in OPTIONS})
    by_condition = by == "condition" and not _has_column(participants, by)
    needs_table = participants or where or covariates or (by and not by_condition)

    def estimate() -> list[Difference]:
        table = Participants.read(participants, source) if needs_table else None
        implied: Options = {}
        if by and table and not by_condition:
            sides = _by_column(table.of(load_study(source, reading), where), table, by, groups)
        else:
            sides = _by_condition(source, reading, groups) if other is None else _by_file(source, other, reading)
            implied["paired"] = by_condition and all(subject_count(each) > 1 for _, each in sides)
            if table:
                sides = [(name, table.of(Subjects.of(each), where)) for name, each in sides]
        (first, a), (second, b) = sides
        if table and covariates:
            columns = [table.column(name) for name in covariates]
            implied["covariates"] = table.rows(list(dict.fromkeys(a.names + b.names)))[columns]
        differences = [compare(a, b, **implied | each) for each in runs]
        print(f"Effects are {first} less {second}.")
        return differences

    write_and_report(estimate, [source, other, participants], out, overwrite)


def _has_column(participants: Path | None, name: str) -> bool:
    return participants is not None and name in Participants.read(participants, "").table


def _by_file(source: str, other: str, reading: Options) -> list[tuple[str, Any]]:
    return [(each, load(each, **reading)) for each in (source, other)]


def _by_condition(source: str, reading: Options, groups: Sequence[str]) -> list[tuple[str, Any]]:
    if "condition" in reading:
        raise ValueError("with --by condition, name the two conditions with --groups A B")
    if not groups:
        raise ValueError("--by condition needs the two conditions: add --groups A B")
    return [(each, load(source, condition=each, **reading)) for each in _two("condition", groups, groups)]


def _by_column(study: Subjects, table: Participants, by: str, groups: Sequence[str]) -> list[tuple[str, Any]]:
    values = table.values(study, by)
    if blank := [subject for subject in study.names if subject not in values]:
        warn(f"left out, because they have no {by}: {shorten(blank)}")
    return [
        (group, study.only([subject for subject, value in values.items() if value == group]))
        for group in _two(by, values.values(), groups)
    ]


def _two(by: str, values: Iterable[str], groups: Sequence[str]) -> Sequence[str]:
    found = sorted(set(values))
    if len(set(groups or found)) != 2 or not set(groups) <= set(found):
        raise ValueError(f"{by} has the values {shorten(found)}: name two of them with --groups A B")
    return groups or found
