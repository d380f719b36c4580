"""From whatever the user has to :class:`Trials`. Readers, and their libraries, are imported on first use."""

import importlib
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchmgm._base.validation import check_choice, check_finite, check_number
from torchmgm._data.trials import Trials
from torchmgm._readers.arrays.plain import from_array
from torchmgm._readers.assembly.assembler import Assembler
from torchmgm._readers.assembly.blocks import Block
from torchmgm._readers.options import Options, parse_axes, parse_columns, parse_names, parse_window

# A file's ending, and the module and function that read it. Any other path goes to folders.read_files.
_READERS = {
    (".npy",): ("arrays.plain", "read_npy"),
    (".npz",): ("arrays.plain", "read_npz"),
    (".pt", ".pth"): ("arrays.plain", "read_pt"),
    (".mat",): ("arrays.matlab", "read_mat"),
    (".fif", ".fif.gz", ".set", ".edf", ".bdf", ".vhdr"): ("recordings.files", "read_recording"),
}


def load(
    source: Any,
    subject: str | int | Sequence[str | int] | None = None,
    condition: str | int | Sequence[str | int] | None = None,
    *,
    key: str | None = None,
    axes: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | Mapping[str, str | None] | None = None,
    channels: str | int | Sequence[str | int] | None = None,
    window: str | Sequence[float] | None = None,
    event: str | int | Sequence[str | int] | None = None,
    duration: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Trials:
    """Read samples and the names of their nodes. An option that does not apply to the source is an error.

    Args:
        source: a file, folder or archive; MNE ``Epochs`` or ``Raw``; a long pandas frame; an array or
            tensor; a list of matrices; or ``Trials``.
        subject: one or several, for UCI trials and long tables.
        condition: one or several, for UCI trials, long tables and MNE epochs.
        key: the entry to read from a ``.npz``, ``.pt`` or ``.mat`` file that holds several.
        axes: the order in which an array is stored, such as ``("row", "col", "sample")``.
        columns: a long table's ``(sample, row, column, value)`` columns, or a dict from any of those
            roles, ``"subject"`` and ``"condition"`` to a column's name.
        channels: the rows to keep, by name and in this order.
        window: ``(start, stop)``, the columns to keep, by name and with both ends: seconds for MNE's
            formats, sample numbers for UCI trials and arrays.
        event: one or several; cuts a continuous recording into the ``window`` around each.
        duration: cuts a continuous recording into consecutive trials of this many seconds.
        encoding: of text tables that are not UTF-8 and have no byte-order mark.
        decimal: ``"."`` or ``","``, for text tables whose numbers leave it open.

    Returns:
        Trials whose ``data`` is a finite ``(n, p, q, ...)`` tensor.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    options = Options(
        subject=parse_names("subject", subject),
        condition=parse_names("condition", condition),
        key=key,
        axes=parse_axes(axes),
        columns=parse_columns(columns),
        channels=parse_names("channels", channels),
        window=parse_window(window),
        event=parse_names("event", event),
        duration=None if duration is None else check_number("duration", duration, positive=True),
        encoding=encoding,
        decimal=decimal,
    )
    if isinstance(source, str | os.PathLike):
        trials, place = _from_path(source, options), os.fspath(source)
    else:
        trials, place = _from_object(source, options), "the data"
    if not len(trials):
        raise ValueError(f"found no trials in {place}")
    check_finite(trials.data, trials.names, place)
    return trials


def as_trials(x: Any) -> Trials:
    """Trials from the data that ``fit`` takes. Arrays and ``Trials`` pass without a look at their values."""
    if isinstance(x, Trials):
        return x
    if isinstance(x, str | os.PathLike):
        raise TypeError(f"expected data, got the path {os.fspath(x)!r}; read it with torchmgm.load first")
    return Trials(x) if hasattr(x, "__dlpack__") else _from_object(x, Options())


def _from_path(source: str | os.PathLike[str], options: Options) -> Trials:
    path = Path(source).expanduser()
    if source == "" or not path.exists():
        raise FileNotFoundError(f"no such file or folder: {os.fspath(source)!r}")
    assembler = Assembler(str(path), options)
    for endings, (module, function) in _READERS.items():
        if path.name.lower().endswith(endings) and path.is_file():
            read = getattr(importlib.import_module(f"torchmgm._readers.{module}"), function)
            return assembler.assemble([read(path, options)])
    from torchmgm._readers.folders import read_files

    return assembler.assemble(read_files(path, assembler))


def _from_object(x: Any, options: Options) -> Trials:
    if isinstance(x, Trials):
        options.allow(source="Trials")
        return Assembler("the trials", options).assemble([Block("the trials", x.data, x.names, positions=x.positions)])
    if _is_recording(x):
        from torchmgm._readers.recordings.objects import from_mne

        place = f"the {type(x).__name__}"
        return Assembler(place, options).assemble([from_mne(x, options, place)])
    if _is_frame(x):
        from torchmgm._readers.text.long import read_long_frame

        assembler = Assembler("the frame", options)
        return assembler.assemble(read_long_frame(x, assembler))
    items = x if isinstance(x, list | tuple) else ()
    if items and all(map(_is_frame, items)):
        from torchmgm._readers.folders import read_frames

        assembler = Assembler("the list of frames", options)
        return assembler.assemble(read_frames(items, assembler))
    for item in items:
        # Stacked as plain arrays, these would be lined up by position and lose their names.
        if isinstance(item, Trials | str | os.PathLike) or _is_frame(item) or _is_recording(item):
            raise TypeError(f"a list must hold only arrays or only frames, not {type(item).__name__}")
    options.allow("axes", source="an array")
    return Assembler("the data", options).assemble([from_array(x, options, "the data")])


# Whoever holds a frame or a recording has imported its library already.
def _is_frame(x: Any) -> bool:
    return "pandas" in sys.modules and isinstance(x, sys.modules["pandas"].DataFrame)


def _is_recording(x: Any) -> bool:
    mne = sys.modules.get("mne")
    return mne is not None and isinstance(x, mne.BaseEpochs | mne.io.BaseRaw)
