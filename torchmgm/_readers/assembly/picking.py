"""The ``channels`` and ``window`` options."""

from collections.abc import Sequence

from torchmgm._base.validation import Name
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
