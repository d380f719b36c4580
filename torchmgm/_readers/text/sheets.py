"""From delimited text to a grid of cells, and from cells to numbers and names."""

import io
import itertools
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchmgm._base.validation import Name

HEAD_LINES = 60

_NUMBER = re.compile(r"\s*[-+−]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?\s*")
_GROUPED_THOUSANDS = re.compile(r"\s*[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}\s*")
_QUOTED = re.compile(r'"[^"]*"')
_NOT_FINITE = {"", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "-inf", "+inf"}


@dataclass(frozen=True)
class Sheet:
    """The rows of a file that are not empty, as text, with their line numbers."""

    place: str
    cells: np.ndarray
    lines: np.ndarray
    delimiter: str
    decimal: str | None

    def rows(self, index: Any) -> "Sheet":
        return replace(self, cells=self.cells[index], lines=self.lines[index])

    def trimmed(self) -> "Sheet":
        """Without the empty columns that a delimiter at the end of every line makes."""
        width = self.cells.shape[1]
        while width > 1 and not any(cell.strip() for cell in self.cells[:, width - 1]):
            width -= 1
        return replace(self, cells=self.cells[:, :width])

    def where(self, row: int) -> str:
        return f"{self.place}, line {self.lines[row]}"

    def numbers(self, columns: Any) -> np.ndarray:
        """The columns as floats, with NaN where a value is missing."""
        cells = self.cells[:, columns]
        texts, joined = cells.ravel(), "".join(cells.flat)
        mark = self.decimal or self._decimal_mark(texts, joined)
        if mark == "." and "_" not in joined:  # float() would take 1_0 for 10
            try:
                return cells.astype(np.float64)
            except ValueError:
                pass
        values = np.empty(len(texts))
        for index, text in enumerate(texts):
            if is_number(text) and ("," if mark == "." else ".") not in text:
                values[index] = _to_float(text)
            elif is_missing(text):
                values[index] = np.nan
            else:
                where = self.where(index // (cells.size // len(cells)))
                raise ValueError(f"{where}: {text.strip()[:40]!r} is not a number with {mark!r} as decimal mark")
        return values.reshape(cells.shape)

    def _decimal_mark(self, texts: np.ndarray, joined: str) -> str:
        """The mark that goes with the delimiter, unless a value can only be read with the other."""
        usual, other = ",." if self.delimiter == ";" else ".,"
        if other not in joined:
            return usual
        if any(usual in text and _is_plain_fraction(text) for text in texts):
            return usual
        suspects = [text for text in texts if other in text and is_number(text)]
        if suspects and not any(map(_is_plain_fraction, suspects)):
            row = (self.cells == suspects[0]).any(axis=1).argmax()
            raise ValueError(
                f"{self.where(row)}: the {other!r} in {suspects[0].strip()!r} could mark decimals or "
                f"thousands; pass decimal={other!r}, or save the file without thousands separators"
            )
        return other if suspects else usual


def read_sheet(text: str, place: str, decimal: str | None) -> Sheet:
    lines = (line[0] for line in re.finditer(".+", text) if line[0].strip())
    head = [_QUOTED.sub("_", line) for line in itertools.islice(lines, HEAD_LINES)]
    if not head:
        raise ValueError(f"{place} is empty")
    # A semicolon or tab wins over a comma, which may be a decimal mark.
    delimiter = next((mark for mark in ";\t|," if 2 * sum(mark in line for line in head) > len(head)), None)
    width = max(len(line.split(delimiter)) for line in head)
    try:
        cells = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=delimiter or r"\s+",
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,  # NA may be a channel
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,  # in chunks, pandas misses a row that is too long
        ).to_numpy()
    except pd.errors.ParserError as error:
        raise ValueError(f"{place} is not a regular table: {str(error).split('error: ')[-1].strip()}") from None
    filled = np.array([bool(first.strip()) for first in cells[:, 0]])
    filled[~filled] = [bool("".join(row).strip()) for row in cells[~filled]]
    if not filled.any():
        raise ValueError(f"{place} is empty")
    return Sheet(place, cells[filled], np.flatnonzero(filled) + 1, delimiter or " ", decimal).trimmed()


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def is_missing(text: str) -> bool:
    return text.strip().lower() in _NOT_FINITE


def to_names(texts: Any) -> list[Name]:
    """Numbers if every text is one, so that times sort as numbers; otherwise the trimmed texts."""
    trimmed = [" ".join(text.split()) for text in texts]
    if not all(map(is_number, trimmed)):
        return list(trimmed)
    if all(text.isdigit() for text in trimmed):
        return [int(text) for text in trimmed]  # exact, however long an identifier is
    numbers = [_to_float(text) for text in trimmed]
    return [int(number) for number in numbers] if all(map(float.is_integer, numbers)) else list(numbers)


def _is_plain_fraction(text: str) -> bool:
    return is_number(text) and not _GROUPED_THOUSANDS.fullmatch(text)


def _to_float(text: str) -> float:
    return float(text.replace(",", ".").replace("−", "-"))
