"""Which files of a BIDS data set hold its data. Their sidecars are read with the recordings."""

import json
import re
from pathlib import Path

from torchmgm._readers.errors import failures_reported

_RECORDING = re.compile(r"sub-(?!emptyroom)(?!.*_acq-(crosstalk|calibration)).*_(eeg|meg|ieeg|nirs|epo|raw)\..+")
_TIME_SERIES = re.compile(r"sub-(?!.*confounds).*_timeseries\.tsv(\.gz)?")
_SIDECAR = re.compile(r"sub-.*(\.json|_(events|channels|electrodes|optodes|scans|sessions|confounds_timeseries)\.tsv)")
_TASK = re.compile(r"(?:^|_)task-([A-Za-z0-9]+)")
_DEEPEST = 4  # sub-01/ses-1/eeg/file


def root_of(path: Path) -> Path | None:
    """The data set that ``path`` is, or in one of whose subjects' folders it lies."""
    path = path.absolute()
    for folder in (path, *path.parents[:_DEEPEST]):
        if (folder / "dataset_description.json").is_file():
            return folder if folder == path or path.relative_to(folder).parts[0].startswith("sub-") else None
    return None


def is_data(path: Path) -> bool:
    return bool(_RECORDING.fullmatch(path.name) or _TIME_SERIES.fullmatch(path.name)) and not is_sidecar(path)


def is_sidecar(path: Path) -> bool:
    return bool(_SIDECAR.fullmatch(path.name))


def is_time_series(path: Path) -> bool:
    return bool(_TIME_SERIES.fullmatch(path.name)) and root_of(path) is not None


def task_of(path: Path) -> str:
    return match[1] if (match := _TASK.search(path.name)) else ""


def sampling_rate(path: Path) -> float | None:
    """Of a table of time series, from the nearest sidecar that applies to it and states one."""
    entities, root = set(path.name.split("_")), root_of(path)
    for folder in path.absolute().parents:
        sidecars = [*folder.glob("*timeseries.json"), *folder.glob("*bold.json")]
        for sidecar in (each for each in sidecars if set(each.name.split("_")[:-1]) <= entities):
            with failures_reported(str(sidecar)):
                stated = json.loads(sidecar.read_bytes())
                if isinstance(rate := stated.get("SamplingFrequency"), int | float):
                    return rate
                if "RepetitionTime" in stated:
                    return 1 / float(stated["RepetitionTime"])
        if folder == root:
            break
    return None
