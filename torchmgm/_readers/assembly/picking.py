"""The ``channels`` and ``window`` options."""

from collections.abc import Sequence

from torchmgm._base.validation import Name
from torchmgm._data.trials import Trials
from torchmgm._readers.assembly.names import find_names
from torchmgm._readers.options import Options


def pick_rows(names: Sequence[Name], options: Options, place: str) -> list[int]:
    """The indices of the chosen channels, in the order they were asked for."""
    if options.channels is None:
        return list(range(len(names)))
    rows = find_names(options.channels, names, "channel", place)
    if len(set(rows)) < len(rows):
        raise ValueError(f"channels names a channel twice: {', '.join(options.channels)}")
    return rows


def pick_columns(names: Sequence[Name], options: Options, place: str) -> list[int]:
    """The indices of the columns whose names lie in the window, both ends included."""
    if options.window is None:
        return list(range(len(names)))
    times = [name for name in names if not isinstance(name, str)]
    if len(times) < len(names):
        text = next(name for name in names if isinstance(name, str))
        raise ValueError(f"window needs columns named by numbers, but {place} has column {text!r}")
    start, stop = options.window
    columns = [index for index, time in enumerate(times) if start <= time <= stop]
    if len(columns) < min(2, len(times)):
        # One column is what a window in seconds leaves of columns that count samples.
        raise ValueError(
            f"window ({start:g}, {stop:g}) holds fewer than two columns of {place}, "
            f"which run from {min(times):g} to {max(times):g}"
        )
    return columns


def pick(trials: Trials, options: Options, place: str) -> Trials:
    """The chosen part of ``trials``; a view, unless the choice leaves gaps or changes the order."""
    if options.channels is None and options.window is None:
        return trials
    row_names, column_names, *other_names = trials.names
    rows, columns = pick_rows(row_names, options, place), pick_columns(column_names, options, place)
    data = trials.data[:, :, _slice_if_possible(columns)][:, _slice_if_possible(rows)]
    kept = [row_names[row] for row in rows]
    positions = {name: position for name, position in trials.positions.items() if name in kept}
    return Trials(data, [kept, [column_names[column] for column in columns], *other_names], positions)


def _slice_if_possible(indices: list[int]) -> slice | list[int]:
    start, stop = indices[0], indices[-1] + 1
    return slice(start, stop) if indices == list(range(start, stop)) else indices
