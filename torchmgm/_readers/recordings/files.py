"""EEG and MEG files, which MNE reads for us."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchmgm._base.warnings import warn
from torchmgm._readers.assembly.blocks import Block
from torchmgm._readers.errors import failures_reported, require
from torchmgm._readers.options import Options
from torchmgm._readers.recordings.objects import from_mne

_INSTALL = "mne pymatreader"
_X_TO_THE_NOSE = ("als", "4d", "bti", "ctf", "eeglab")

# MNE only warns of a file that ends early, and goes on with what there is.
_DAMAGE = re.compile(
    r"Invalid tag with only|Number of records from the header does not match|FIF tag directory missing"
)
_HARMLESS = re.compile(
    r"naming conventions|without an info dict|does not have an elec or grad|Cannot guess the correct type"
    r"|multiple events|Estimated head radius"
)


def read_recording(path: Path, options: Options) -> Block:
    """A ``.fif``, ``.set``, ``.edf``, ``.bdf`` or ``.vhdr`` file, continuous or in epochs."""
    mne = require("mne", str(path), _INSTALL)
    with _reading(mne, path):
        if path.suffix.lower() == ".set":
            recording = _read_eeglab(mne, path)
        elif path.suffix.lower() == ".vhdr":
            recording = _read_brainvision(mne, path)
        elif path.suffix.lower() in (".edf", ".bdf"):
            # Read lazily, channels of a lower rate would be resampled trial by trial, with edge artefacts.
            recording = mne.io.read_raw(path, preload=True)
        else:
            recording = _read_fif(mne, path)
    return from_mne(recording, options, str(path))


def read_fieldtrip(path: Path, key: str, options: Options) -> Block:
    """A FieldTrip structure of trials, or of one continuous stretch that ``duration`` then cuts."""
    mne = require("mne", f"the FieldTrip file {path}", _INSTALL)
    pymatreader = require("pymatreader", f"the FieldTrip file {path}", _INSTALL)
    with failures_reported(str(path)):
        structure = pymatreader.read_mat(path, variable_names=[key], ignore_fields=["cfg"])[key]
        trials = structure["trial"]
        shapes = [trial.shape for trial in trials] if isinstance(trials, list) else []
    for number, shape in enumerate(shapes, 1):
        if shape != shapes[0]:
            raise ValueError(f"{path}: trial {number} has shape {shape}, but trial 1 has {shapes[0]}")
    continuous = not shapes and trials.ndim == 2
    with _reading(mne, path):
        read = mne.io.read_raw_fieldtrip if continuous else mne.read_epochs_fieldtrip
        recording = read(path, info=None, data_name=key)
        # MNE calls a channel without a position misc, which here does not mean that it is auxiliary.
        kinds = dict(zip(recording.ch_names, recording.get_channel_types(), strict=True))
        unplaced = {name: "eeg" for name, kind in kinds.items() if kind == "misc"}
        recording.set_channel_types(unplaced, on_unit_change="ignore")
    loaded = from_mne(recording, replace(options, key=None), str(path))
    if str(structure.get("elec", {}).get("coordsys")).lower() in _X_TO_THE_NOSE:  # MNE does not turn these
        return replace(loaded, positions={name: (-y, x, z) for name, (x, y, z) in loaded.positions.items()})
    return loaded


def _read_fif(mne: Any, path: Path) -> Any:
    try:
        return mne.read_epochs(path, proj=False)
    except ValueError as error:
        if not re.search("Could not find (processed|epochs|event) data", str(error)):
            raise
    return mne.io.read_raw_fif(path)


def _read_eeglab(mne: Any, path: Path) -> Any:
    try:
        return mne.io.read_raw_eeglab(path)
    except TypeError as error:
        if "number of trials" not in str(error):
            raise
    return mne.read_epochs_eeglab(path)


def _read_brainvision(mne: Any, path: Path) -> Any:
    """MNE takes the length from the size of the data file, and so misses that it was cut short."""
    raw, header = mne.io.read_raw_brainvision(path), path.read_text("latin-1")
    declared = re.search(r"^DataPoints=(\d+)", header, re.MULTILINE)
    if declared and int(declared[1]) > raw.n_times:
        raise ValueError(f"it has {raw.n_times} of the {declared[1]} samples that its header declares")
    if bits := re.search(r"^BinaryFormat=\w+_(16|32)", header, re.MULTILINE):
        samples = Path(raw.filenames[0])
        if samples.stat().st_size % (len(raw.ch_names) * int(bits[1]) // 8):
            raise ValueError(f"{samples.name} ends in the middle of sample {raw.n_times}")
    return raw


@contextmanager
def _reading(mne: Any, path: Path) -> Iterator[None]:
    """Silence MNE's log, and pass on those of its warnings that matter with the file's name."""
    with failures_reported(str(path)):
        with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
            warnings.simplefilter("always")
            yield
        messages = [" ".join(str(each.message).split()) for each in caught if each.category is RuntimeWarning]
        if damage := next(filter(_DAMAGE.search, messages), None):
            raise ValueError(damage.split(". ")[0])
    for message in dict.fromkeys(messages):
        if not _HARMLESS.search(message):
            warn(f"{path}: {message}")
