"""Which files of a folder are data, and the subject and condition that their paths give."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from torchmgm._base.validation import shorten
from torchmgm._base.warnings import warn
from torchmgm._readers import bids
from torchmgm._readers.archives import files_below, is_archive
from torchmgm._readers.formats import CONTAINERS, TABLES, is_documentation, is_participants
from torchmgm._readers.participants import read_participants
from torchmgm._readers.recordings.formats import header_of, is_later_part, is_recording

_SUBJECT = re.compile(r"sub-[a-z0-9]+|(sub|subj|subject|participant|patient)[-_ ]?\d+", re.IGNORECASE)
_COUNTER = r"(ses|sess|session|run|trial|block|epoch|day|part|split|scan)s?[-_ ]?\d*"
_NO_SUBJECT = re.compile(
    rf"{_COUNTER}|(task|cond|condition)([-_ ].*|\d*)|rest|train|test|i?eeg|meg|func", re.IGNORECASE
)
_NO_CONDITION = re.compile(rf"(?<![a-z])({_COUNTER}|i?eeg|meg|func|raw|epo|[a-z]?\d+)(?![a-z])", re.IGNORECASE)
_UCI_TRIAL = re.compile(r".*\.rd\.\d+(\.gz)?", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    """A file of data. It is ``alone`` if the user named it."""

    path: Path
    subject: str = ""
    condition: str = ""
    is_read_whole: bool = False
    alone: bool = False


def subject_in(parts: Sequence[str]) -> str:
    """From a folder called ``sub-01`` or the like, or from a file whose name starts so."""
    *folders, name = parts
    named = [folder for folder in folders if _SUBJECT.match(folder)]
    return named[-1] if named else match[0] if (match := _SUBJECT.match(name)) else ""


def find_entries(folder: Path) -> list[Entry]:
    """The folder's files of data. Where there are several kinds, it says which it leaves."""
    files = list(files_below(folder, is_recording))
    if bids.root_of(folder) and (data := _of_bids(folder, files)):
        files = data
    files = [path for path in files if not (header_of(path) or is_later_part(path) or bids.is_sidecar(path))]
    files = [path for path in files if not is_documentation(path.name) and not is_participants(path.name)]
    files, is_read_whole = _one_kind(folder, _without_participants(folder, files))
    data = [path for path in files if is_read_whole or _is_table(path) or is_archive(path)]
    subjects = _subjects(folder, data)
    conditions = _conditions(folder, subjects)
    if len(set(subjects.values()) - {""}) > 1 and (others := [path for path in files if _is_clutter(path, subjects)]):
        _announce(folder, "files that are not tables or .npy", others)
        files = [path for path in files if path in subjects or not _is_clutter(path, subjects)]
    return [Entry(path, subjects.get(path, ""), conditions.get(path, ""), is_read_whole) for path in files]


def _of_bids(folder: Path, files: list[Path]) -> list[Path]:
    data = [path for path in files if bids.is_data(path) and bids.root_of(path) == bids.root_of(folder)]
    if not data and any(path.name.endswith((".nii", ".nii.gz")) for path in files):
        raise ValueError(f"{folder} holds images only: extract a time series for each region first, as nilearn does")
    return data


def _is_table(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith((*TABLES, ".npy"))


def _is_clutter(path: Path, subjects: dict[Path, str]) -> bool:
    return path not in subjects and not _UCI_TRIAL.fullmatch(path.name)


def _without_participants(folder: Path, files: list[Path]) -> list[Path]:
    """Under whatever name, a table beside the subjects that lists them is not data."""
    subjects = {subject_in(parts) or parts[0] for path in files if len(parts := path.relative_to(folder).parts) > 1}
    subjects |= {subject_in([path.name]) for path in files} - {""}
    loose = [path for path in files if path.parent == folder and _is_table(path) and not subject_in([path.name])]
    if len(subjects) < 2 or len(loose) > len(subjects) + 2:
        return files
    for path in loose:
        with suppress(ValueError, ImportError):
            listed = set(map(_bare, read_participants(path).index))
            if 2 * len(listed & set(map(_bare, subjects))) > len(subjects):
                files = [other for other in files if other != path]
    return files


def _bare(subject: str) -> str:
    return re.sub(r"^(sub-|[a-z]+[-_ ]?(?=\d))?0*", "", subject.lower())


def _one_kind(folder: Path, files: list[Path]) -> tuple[list[Path], bool]:
    """The recordings, unless tables outnumber them; else the tables; else the containers of arrays."""
    recordings = [path for path in files if is_recording(path)]
    stems = {path.with_name(path.name.partition(".")[0]) for path in recordings}
    others = [path for path in files if path.with_name(path.name.partition(".")[0]) not in stems]
    tables = [path for path in others if _is_table(path) or _UCI_TRIAL.fullmatch(path.name)]
    if recordings and len(recordings) >= len(tables):
        twins = [path for path in files if _is_table(path) and path not in recordings and path not in others]
        _announce(folder, "files that are not recordings", others + twins)
        return recordings, True
    containers = [path for path in files if path.suffix.lower() in CONTAINERS]
    if containers and not tables and not any(map(is_archive, files)):
        _announce(folder, "files of other kinds", [path for path in files if path not in containers])
        return containers, True
    _announce(folder, "files that are not of the tables' kind", recordings + containers)
    return [path for path in files if path not in recordings and path not in containers], False


def _announce(folder: Path, what: str, paths: list[Path]) -> None:
    if paths:
        warn(f"{folder}: skipped {what} ({len(paths)}): {shorten((path.name for path in paths), 4)}")


def _subjects(folder: Path, files: list[Path]) -> dict[Path, str]:
    """By the usual names of subjects, or else one for each folder."""
    parts = {path: path.relative_to(folder).parts for path in files}
    named = {path: subject_in(each) for path, each in parts.items()}
    if any(named.values()):
        return named
    level = _subject_level([each[:-1] for each in parts.values()])
    own = subject_in([folder.absolute().name, ""])
    return {path: own if level is None else each[level] for path, each in parts.items()}


def _subject_level(folders: list[tuple[str, ...]]) -> int | None:
    """The first level of several folders, or the next if those are groups, as in ``controls/c01``."""
    levels = [{each[: level + 1] for each in folders} for level in range(min(map(len, folders), default=0))]
    for level, paths in enumerate(levels):
        names = [path[-1] for path in paths]
        below = [path[-1] for path in levels[level + 1]] if level + 1 < len(levels) else []
        are_groups = len(set(below)) == len(below) > len(names) and not re.search(r"\d", "".join(names))
        if len(set(names)) > 1 and not are_groups and not any(map(_NO_SUBJECT.fullmatch, names)):
            return level
    return None


def _conditions(folder: Path, subjects: dict[Path, str]) -> dict[Path, str]:
    """BIDS' task; or what is left of a path without its subject and counters, if that recurs and varies."""
    tasks = {path: bids.task_of(path) for path in subjects}
    if any(tasks.values()) or not all(subjects.values()):
        return tasks
    conditions = {}
    for path, subject in subjects.items():
        *folders, name = path.relative_to(folder).parts
        parts = (part.replace(subject, "") for part in (*folders, name.partition(".")[0]))
        conditions[path] = [_NO_CONDITION.sub("", part).strip("-_ ") for part in parts]
    tags = Counter(tag for each in conditions.values() for tag in set(each))
    owners = Counter(tag for _, tag in {(subjects[path], tag) for path, each in conditions.items() for tag in each})
    telling = {tag for tag, count in tags.items() if len(tag) > 1 and count < len(subjects) and owners[tag] > 1}
    return {path: "/".join(tag for tag in each if tag in telling) for path, each in conditions.items()}
