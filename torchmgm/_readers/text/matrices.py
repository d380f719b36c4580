"""One matrix a file or a frame, with or without names along its edges."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchmgm._base.validation import Name, shorten
from torchmgm._base.warnings import warn
from torchmgm._readers.assembly.blocks import Block
from torchmgm._readers.options import Options
from torchmgm._readers.text.headers import names_an_axis
from torchmgm._readers.text.sheets import Sheet, is_missing, is_number, to_names


def matrix_from_sheet(sheet: Sheet) -> Block:
    titles = 0
    while titles < len(sheet.cells) - 1 and _is_title(sheet.cells[titles]):
        titles += 1
    title, sheet = sheet.rows(slice(titles)), sheet.rows(slice(titles, None)).trimmed()
    top, has_header, has_index = _edges(sheet)
    if titles and has_index and not has_header:  # it could as well be a channel without values
        warn(f"{title.where(-1)}: skipped {title.cells[-1, 0].strip()!r} as a title")
    body = sheet.rows(slice(int(has_header), None))
    values = body.numbers(slice(int(has_index), None))
    rows = to_names(body.cells[:, 0]) if has_index else range(values.shape[0])
    columns = to_names(top[int(has_index) :]) if has_header else range(values.shape[1])
    return Block(sheet.place, values[None], [rows, columns])


def matrix_from_frame(frame: pd.DataFrame, place: str) -> Block:
    try:
        values = frame.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place} must hold only numbers, with the names in its index ({error})") from None
    return Block(place, values[None], [to_names(map(str, frame.index)), to_names(map(str, frame.columns))])


def oriented(matrices: list[Block], options: Options, place: str) -> Iterator[Block]:
    transposed = options.axis_order(3, f"the matrices in {place}") == [0, 2, 1]
    if options.axes and "sample" in options.axes[1:]:
        raise ValueError(f"each matrix in {place} is one sample, so axes must be ('col', 'row') or left out")
    for matrix in matrices:
        if not matrix.values.size:
            raise ValueError(f"{matrix.place} holds no values")
        _check_names(matrix.rows, "row", matrix.place)
        _check_names(matrix.columns, "column", matrix.place)
        yield _transpose(matrix) if transposed else matrix


def with_numeric_names(matrices: list[Block], place: str) -> list[Block]:
    """A first row or column that rises, and is the same in every file, is times or an index and not data."""
    for edge in ("row", "column"):
        if _share_a_rising_first_row(matrices):
            names = to_names(map(str, matrices[0].values[0, 0]))
            warn(f"{place}: took the first {edge} ({shorten(names, 3)}) as names, since every file has it")
            matrices = [_without_first_row(matrix, names) for matrix in matrices]
        matrices = [_transpose(matrix) for matrix in matrices]
    return matrices


def _share_a_rising_first_row(matrices: list[Block]) -> bool:
    first = matrices[0].values[:, :1]
    unnamed = all(isinstance(matrix.columns, range) for matrix in matrices)
    shared = len(matrices) > 1 and all(np.array_equal(matrix.values[:, :1], first) for matrix in matrices)
    return unnamed and shared and first.size > 1 and bool((np.diff(first) > 0).all())


def _without_first_row(matrix: Block, columns: Sequence[Name]) -> Block:
    rows = matrix.rows[:-1] if isinstance(matrix.rows, range) else matrix.rows[1:]
    return replace(matrix, values=matrix.values[:, 1:], names=[rows, columns])


def _transpose(matrix: Block) -> Block:
    return replace(matrix, values=matrix.values.swapaxes(1, 2), names=matrix.names[::-1])


def _edges(sheet: Sheet) -> tuple[list[str], bool, bool]:
    """The first row, whether it holds names, and whether the first column does."""
    corner, *top = sheet.cells[0]
    corner, left_is_text = corner.removeprefix("# "), _is_text(sheet.cells[1:, 0])  # savetxt writes "# "
    if names_an_axis(corner):
        return [corner, *top], True, True
    if not corner.strip() and (left_is_text or _could_be_header(top)):  # otherwise a value is missing
        return [corner, *top], True, True
    if corner.strip() and top and not top[-1].strip() and (left_is_text or _is_text([corner, *top[:-1]])):
        return ["", corner, *top[:-1]], True, True  # R's write.table leaves the corner out
    return [corner, *top], _is_text(top), left_is_text


def _is_title(row: Sequence[str]) -> bool:
    filled = [cell for cell in row if cell.strip()]
    if is_number(filled[0]) or is_missing(filled[0]):
        return False
    return len(filled) == 1 < len(row) or (len(filled) < len(row) - 1 and not any(map(is_number, filled)))


def _is_text(cells: Sequence[str] | np.ndarray) -> bool:
    return not any(map(is_number, cells)) and not all(map(is_missing, cells))


def _could_be_header(cells: Sequence[str]) -> bool:
    return not all(map(is_number, cells)) or bool((np.diff(to_names(cells)) > 0).all())


def _check_names(names: Sequence[Name], what: str, place: str) -> None:
    if "" in names:
        raise ValueError(f"{place}: {what} {names.index('') + 1} has no name")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{place} has more than one {what} called {shorten(repeated)}")
