"""Tables in text files, workbooks and Parquet."""

import io
from typing import Any

import numpy as np

from torchmgm._base.validation import shorten
from torchmgm._readers.archives import check_zip
from torchmgm._readers.errors import failures_reported, require
from torchmgm._readers.formats import PARQUET, WORKBOOKS
from torchmgm._readers.options import Options
from torchmgm._readers.text.decoding import decode
from torchmgm._readers.text.edges import table_from_sheet
from torchmgm._readers.text.sheets import HEAD_LINES, Sheet, is_number, read_sheet, sheet_from_cells
from torchmgm._readers.text.tables import Table, table_from_frame


def open_table(content: bytes, name: str, place: str, options: Options) -> Table:
    if name.lower().endswith(PARQUET):
        options.refuse("key", "encoding", "decimal", source=place)
        parquet = require("pyarrow.parquet", place, "pyarrow")
        with failures_reported(place):
            frame = parquet.read_table(io.BytesIO(content), page_checksum_verification=True).to_pandas()
        return table_from_frame(frame, place)
    return table_from_sheet(open_sheet(content, name, place, options), options.columns)


def open_sheet(content: bytes, name: str, place: str, options: Options) -> Sheet:
    if name.lower().endswith(WORKBOOKS):
        options.refuse("encoding", source=place)
        return _read_workbook(content, place, options)
    options.refuse("key", source=place)
    return read_sheet(decode(content, place, options.encoding), place, options.decimal)


def _read_workbook(content: bytes, place: str, options: Options) -> Sheet:
    openpyxl = require("openpyxl", place, "openpyxl")
    check_zip(io.BytesIO(content), place)
    with failures_reported(place):
        book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    pages = {page.title: page for page in book.worksheets if any(any(map(_text, row)) for row in page.values)}
    visible = [title for title, page in pages.items() if page.sheet_state == "visible"]
    visible = [title for title in visible if _has_numbers(pages[title])] or visible  # the others are notes
    if options.key is not None and options.key not in pages:
        raise ValueError(f"{place} has no sheet {options.key!r}; it holds {shorten(map(repr, pages))}")
    if options.key is None and len(visible) != 1:
        listing = shorten(map(repr, visible))
        raise ValueError(
            f"{place} holds several sheets; pick one with key=: {listing}" if visible else f"{place} is empty"
        )
    page = pages[options.key or visible[0]]
    cells = np.array([list(map(_text, row)) for row in page.values], dtype=object)
    for merged in page.merged_cells.ranges:  # one label for several lines, as pandas writes an index
        column = cells[merged.min_row - 1 : merged.max_row, merged.min_col - 1]
        column[:] = column[0]
    return sheet_from_cells(
        cells[page.min_row - 1 :, page.min_column - 1 :], place, "\t", options.decimal, page.min_row
    )


def _has_numbers(page: Any) -> bool:
    return (
        sum(
            any(is_number(_text(cell)) for cell in row)
            for row in page.iter_rows(max_row=min(HEAD_LINES, page.max_row), values_only=True)
        )
        > 1
    )


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell)
