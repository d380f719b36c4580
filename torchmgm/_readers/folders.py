"""Sources that are read a trial at a time: folders, archives, text files and pandas frames."""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchmgm._data.trials import Trials
from torchmgm._readers.archives import Member, walk
from torchmgm._readers.assembly.assembler import Pool, Trial
from torchmgm._readers.errors import failures_reported
from torchmgm._readers.options import Options
from torchmgm._readers.text.decoding import decode
from torchmgm._readers.text.long import find_header, read_long_frame, read_long_sheet
from torchmgm._readers.text.matrices import add_matrices, matrix_from_frame, matrix_from_sheet, with_numeric_names
from torchmgm._readers.text.sheets import read_sheet
from torchmgm._readers.text.uci import is_uci_trial, read_uci_trial

_TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".asc")
_DOCUMENTATION = re.compile(r"(readme|licen[cs]e|desktop\.ini|thumbs\.db)\b", re.IGNORECASE)


def read_files(path: Path, options: Options) -> Trials:
    """The UCI trials, long tables or single matrices at or below ``path``."""
    pool, matrices = Pool(str(path), options), []
    for member in walk(path):
        alone, name = member.place == path.as_posix(), member.name.lower()
        if is_uci_trial(member):
            read_uci_trial(member, pool)
        elif _DOCUMENTATION.match(name) and not alone:
            continue
        elif name.endswith(_TEXT_SUFFIXES):
            matrices += _read_text(member, pool, alone)
        elif name.endswith(".npy") and not alone:
            options.allow("axes", source=f"the matrix {member.place}")
            add_matrices([_read_npy(member)], pool)
        elif alone:
            raise ValueError(
                f"cannot tell the format of {path}; known endings are .fif, .set, .edf, .bdf, .vhdr, .mat, "
                f".npy, .npz, .pt, {', '.join(_TEXT_SUFFIXES)}, .rd.000, .tar, .tar.gz and .zip"
            )
        else:
            pool.skip("files that are not UCI trials, text tables or .npy", member.name)
    if matrices:
        add_matrices(with_numeric_names(matrices, pool.place), pool)
    return pool.stack()


def read_frame(frame: Any, options: Options) -> Trials:
    """A long pandas frame."""
    pool = Pool("the frame", options)
    read_long_frame(frame, pool)
    return pool.stack()


def read_frames(frames: Sequence[Any], options: Options) -> Trials:
    """Pandas frames of one matrix each, lined up by their index and columns."""
    options.allow("axes", source="a list of frames")
    pool = Pool("the list of frames", options)
    matrices = [matrix_from_frame(frame, f"frame {index}") for index, frame in enumerate(frames)]
    add_matrices(matrices, pool)
    return pool.stack()


def _read_text(member: Member, pool: Pool, alone: bool) -> list[Trial]:
    """Add a long table to the pool, or return the matrix that the file holds."""
    options = pool.options
    sheet = read_sheet(decode(member.read(), member.place, options.encoding), member.place, options.decimal)
    header = find_header(sheet, options)
    if header is None and not alone and options.columns is None:
        options.allow("axes", "encoding", "decimal", source=f"the matrix {member.place}")
        return [matrix_from_sheet(sheet)]
    read_long_sheet(sheet, header or 0, pool)
    return []


def _read_npy(member: Member) -> Trial:
    content = io.BytesIO(member.read())
    with failures_reported(member.place):
        values = np.lib.format.read_array(content, allow_pickle=False)
    if values.ndim != 2 or values.dtype.kind not in "fiub":
        raise ValueError(f"{member.place} must hold one real matrix, not {values.dtype} of shape {values.shape}")
    return Trial(member.place, values, range(values.shape[0]), range(values.shape[1]))
