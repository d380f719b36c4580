"""What every reader hands over: samples, and all that their source says about them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torchmgm._base.validation import Name
from torchmgm._data.trials import Position

Indices = Sequence[int]


@dataclass(frozen=True)
class Unread:
    """Values that are fetched once the samples, rows and columns are chosen, so the rest costs nothing."""

    count: int
    read: Callable[[Indices, Indices, Indices], Any]

    def __len__(self) -> int:
        return self.count


@dataclass(frozen=True)
class Block:
    """Samples of one shape.

    Attributes:
        place: where they were found, for messages.
        values: an ``(n, p, q, ...)`` array or tensor, or ``Unread``.
        names: for each mode; a ``range`` where the source has none.
        subjects, conditions, numbers: each sample's, or empty.
        kinds: row name to the channel type that the source states, in MNE's words, or to ``"bad"``.
    """

    place: str
    values: Any
    names: Sequence[Sequence[Name]]
    subjects: Sequence[str] = ()
    conditions: Sequence[str] = ()
    numbers: Sequence[Name] = ()
    kinds: Mapping[Name, str] = field(default_factory=dict)
    positions: Mapping[str, Position] = field(default_factory=dict)

    @property
    def rows(self) -> Sequence[Name]:
        return self.names[0]

    @property
    def columns(self) -> Sequence[Name]:
        return self.names[1]

    def take(
        self, samples: Indices | None = None, rows: Indices | None = None, columns: Indices | None = None
    ) -> "Block":
        """That part, read. It is a view unless the indices leave gaps or change the order."""
        samples = range(len(self.values)) if samples is None else samples
        rows = range(len(self.rows)) if rows is None else rows
        columns = range(len(self.columns)) if columns is None else columns
        if isinstance(self.values, Unread):
            values = self.values.read(samples, rows, columns)
        else:
            values = self.values[:, :, as_slice(columns)][:, as_slice(rows)][as_slice(samples)]
        return replace(
            self,
            values=values,
            names=[_at(self.rows, rows), _at(self.columns, columns), *self.names[2:]],
            subjects=self.subjects and _at(self.subjects, samples),
            conditions=self.conditions and _at(self.conditions, samples),
            numbers=self.numbers and _at(self.numbers, samples),
        )


def as_slice(indices: Indices) -> slice | list[int]:
    """A slice if the indices are consecutive, since that copies nothing."""
    whole = range(indices[0], indices[-1] + 1) if indices else range(0)
    return slice(whole.start, whole.stop) if indices in (whole,) or indices == list(whole) else list(indices)


def _at(labels: Sequence[Any], indices: Indices) -> Sequence[Any]:
    part = as_slice(indices)
    return labels[part] if isinstance(part, slice) else [labels[index] for index in part]
