"""Long tables, one value a line, from text or from a pandas frame."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from torchmgm._base.validation import Name
from torchmgm._readers.assembly.assembler import Assembler
from torchmgm._readers.assembly.blocks import Block, Indices, Unread
from torchmgm._readers.assembly.names import fold, natural_key
from torchmgm._readers.options import Options
from torchmgm._readers.text.headers import count_roles, find_roles, is_uci_header
from torchmgm._readers.text.sheets import HEAD_LINES, Sheet, is_number, to_names
from torchmgm._readers.text.uci import MARKED_ERR, parse_condition

_TRIAL_ROLES = ("subject", "condition", "sample")


@dataclass(frozen=True)
class _Table:
    """``labels`` holds a column for each role; ``locate`` says where an entry stands, as in "line 7"."""

    place: str
    labels: dict[str, np.ndarray]
    values: np.ndarray
    locate: Callable[[int], str]
    is_uci: bool


@dataclass(frozen=True)
class _Labels:
    """A column's distinct names in sorted order, and each entry's index among them."""

    names: list[Name]
    codes: np.ndarray


def find_header(sheet: Sheet, options: Options) -> int | None:
    """The row that looks most like a long table's header, if any does."""
    words = ([cell for cell in row if not is_number(cell)] for row in sheet.cells[:HEAD_LINES])
    counts = [count_roles(row, options.columns) for row in words]
    return counts.index(max(counts)) if max(counts) >= 2 else None


def read_long_sheet(sheet: Sheet, header_row: int, assembler: Assembler) -> Iterator[Block]:
    options, place = assembler.options, sheet.place
    options.allow("subject", "condition", "columns", "encoding", "decimal", source=f"the table {place}")
    header, body = _split_header(sheet.rows(slice(header_row, None)).trimmed())
    roles = find_roles(header, options.columns, place)
    for row, title in enumerate(sheet.cells[:header_row]):
        if is_number(title[roles["value"]]) and all(title[index].strip() for index in roles.values()):
            raise ValueError(f"{sheet.where(row)} looks like data, but stands above the header")
    values = body.numbers(roles.pop("value"))
    labels = {role: body.cells[:, index] for role, index in roles.items()}
    table = _Table(place, labels, values, lambda at: f"line {body.lines[at]}", is_uci_header(header))
    return _trials(table, assembler)


def _split_header(sheet: Sheet) -> tuple[list[str], Sheet]:
    header, body = list(sheet.cells[0]), sheet.rows(slice(1, None))
    if header[-1].strip():
        return header, body
    overlong = [row for row, cell in enumerate(body.cells[:, -1]) if cell.strip()]
    if len(overlong) == len(body.cells) == len(set(body.cells[:, 0])):
        return ["", *header[:-1]], body  # R's write.table numbers the lines, in a column without a title
    raise ValueError(f"{body.where(overlong[0])} has more cells than the header")


def read_long_frame(frame: pd.DataFrame, assembler: Assembler) -> Iterator[Block]:
    assembler.options.allow("subject", "condition", "columns", source=assembler.place)
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    header = list(map(str, frame.columns))
    roles = find_roles(header, assembler.options.columns, assembler.place)
    column = frame.iloc[:, roles.pop("value")]
    if column.dtype.kind not in "fiubO":
        raise TypeError(f"{assembler.place}: column {column.name!r} must hold real numbers, not {column.dtype}")
    try:
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{assembler.place}: column {column.name!r} must hold real numbers ({error})") from None
    labels = {role: frame.iloc[:, index].to_numpy() for role, index in roles.items()}
    return _trials(
        _Table(assembler.place, labels, values, lambda at: f"position {at}", is_uci_header(header)), assembler
    )


def _trials(table: _Table, assembler: Assembler) -> Iterator[Block]:
    if not len(table.values):
        raise ValueError(f"{table.place} has a header but no values")
    keys = [_factorize(table, role) for role in _TRIAL_ROLES]
    rows, columns = _factorize(table, "row"), _factorize(table, "column")
    if "row order" in table.labels:
        rows = _reorder(rows, _factorize(table, "row order").codes)
    trial_of = np.ravel_multi_index([key.codes for key in keys], [len(key.names) for key in keys])
    by_trial = np.argsort(trial_of, kind="stable")
    for entries in np.split(by_trial, np.flatnonzero(np.diff(trial_of[by_trial])) + 1):
        subject, condition, number = names = [key.names[key.codes[entries[0]]] for key in keys]
        named = [f"{role} {name}" for role, name in zip(_TRIAL_ROLES, names, strict=True) if name != ""]
        place = f"{table.place} ({', '.join(named)})" if named else table.place
        condition, failed = parse_condition(str(condition)) if table.is_uci else (str(condition), False)
        if not assembler.wants(str(subject), condition):
            continue
        if failed:
            assembler.skip(MARKED_ERR, place)
        else:
            own_rows, own_columns = _within(rows, entries), _within(columns, entries)
            values = Unread(1, partial(_fill, table, entries, own_rows, own_columns, place))
            yield Block(place, values, [own_rows.names, own_columns.names], [str(subject)], [condition], [number])


def _factorize(table: _Table, role: str) -> _Labels:
    """Names that differ only in case or spacing are one name, spelt as most entries spell it."""
    if role not in table.labels:
        return _Labels([""], np.zeros(len(table.values), dtype=np.intp))
    codes, distinct = pd.factorize(table.labels[role])
    texts = [" ".join(str(name).split()) for name in distinct]
    if (blank := np.array([not text for text in texts] + [True])[codes]).any():  # NaN has code -1
        raise ValueError(f"{table.place}, {table.locate(int(blank.argmax()))}: the {role} is missing")
    spellings: Sequence[Name] = texts if role in ("subject", "condition") else to_names(texts)
    counts = np.bincount(codes)
    usual: dict[str, Name] = {}
    for index in sorted(range(len(texts)), key=lambda index: (-counts[index], texts[index])):
        usual.setdefault(fold(spellings[index]), spellings[index])
    names = sorted(usual.values(), key=lambda name: (natural_key(name), str(name)))
    rank = {fold(name): index for index, name in enumerate(names)}
    return _Labels(names, np.array([rank[fold(name)] for name in spellings])[codes])


def _reorder(labels: _Labels, ranks: np.ndarray) -> _Labels:
    order = np.argsort(pd.Series(ranks).groupby(labels.codes).min().to_numpy(), kind="stable")
    return _Labels([labels.names[index] for index in order], np.argsort(order)[labels.codes])


def _fill(
    table: _Table, entries: np.ndarray, rows: _Labels, columns: _Labels, place: str, *kept: Indices
) -> np.ndarray:
    """The kept part of one trial's matrix. Every cell must be given exactly once."""
    rows, columns = _keep(rows, kept[1]), _keep(columns, kept[2])
    picked = (rows.codes >= 0) & (columns.codes >= 0)
    shape = len(rows.names), len(columns.names)
    cells = (rows.codes * shape[1] + columns.codes)[picked]
    order = np.argsort(cells, kind="stable")
    cells, entries = cells[order], entries[picked][order]

    def describe(cell: int) -> str:
        return f"row {rows.names[cell // shape[1]]}, column {columns.names[cell % shape[1]]}"

    if (repeats := np.flatnonzero(np.diff(cells) == 0)).size:
        first, second = map(table.locate, entries[repeats[0] :][:2])
        raise ValueError(
            f"{place}: {first} and {second} both give {describe(cells[repeats[0]])}; "
            "if another column tells them apart, name it with columns="
        )
    if len(cells) < math.prod(shape):
        gap = int(np.sum(cells == np.arange(len(cells))))
        raise ValueError(f"{place} has no value for {describe(gap)}; it has {len(cells)} of {math.prod(shape)}")
    values = table.values[entries]
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        where = table.locate(entries[bad[0]])
        raise ValueError(f"{place}, {where}: the value for {describe(bad[0])} is missing or not finite")
    return values.reshape(1, *shape)


def _within(labels: _Labels, entries: np.ndarray) -> _Labels:
    present, codes = np.unique(labels.codes[entries], return_inverse=True)
    return _Labels([labels.names[index] for index in present], codes)


def _keep(labels: _Labels, kept: Indices) -> _Labels:
    """The entries of other labels get the code -1."""
    position = np.full(len(labels.names), -1)
    position[kept] = np.arange(len(kept))
    return _Labels([labels.names[index] for index in kept], position[labels.codes])
