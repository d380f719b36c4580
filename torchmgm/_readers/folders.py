"""Sources that are read a trial at a time: folders, archives, text files and pandas frames."""

import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchmgm._readers.archives import Member, walk
from torchmgm._readers.assembly.assembler import Assembler
from torchmgm._readers.assembly.blocks import Block
from torchmgm._readers.errors import failures_reported
from torchmgm._readers.text.decoding import decode
from torchmgm._readers.text.long import find_header, read_long_sheet
from torchmgm._readers.text.matrices import matrix_from_frame, matrix_from_sheet, oriented, with_numeric_names
from torchmgm._readers.text.sheets import read_sheet
from torchmgm._readers.text.uci import is_uci_trial, read_uci_trial

_TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".asc")
_DOCUMENTATION = re.compile(r"(readme|licen[cs]e|desktop\.ini|thumbs\.db)\b", re.IGNORECASE)


def read_files(path: Path, assembler: Assembler) -> Iterator[Block]:
    """The UCI trials, long tables or single matrices at or below ``path``."""
    options = assembler.options
    matrices: list[Block] = []
    for member in walk(path):
        alone, name = member.place == path.as_posix(), member.name.lower()
        if is_uci_trial(member):
            yield from read_uci_trial(member, assembler)
        elif _DOCUMENTATION.match(name) and not alone:
            continue
        elif name.endswith(_TEXT_SUFFIXES):
            yield from _read_text(member, assembler, alone, matrices)
        elif name.endswith(".npy") and not alone:
            options.allow("axes", source=f"the matrix {member.place}")
            yield from oriented([_read_npy(member)], options, assembler.place)
        elif alone:
            raise ValueError(
                f"cannot tell the format of {path}; known endings are .fif, .set, .edf, .bdf, .vhdr, .mat, "
                f".npy, .npz, .pt, {', '.join(_TEXT_SUFFIXES)}, .rd.000, .tar, .tar.gz and .zip"
            )
        else:
            assembler.skip("files that are not UCI trials, text tables or .npy", member.name)
    if matrices:
        yield from oriented(with_numeric_names(matrices, assembler.place), options, assembler.place)


def read_frames(frames: Sequence[Any], assembler: Assembler) -> Iterator[Block]:
    """Pandas frames of one matrix each."""
    assembler.options.allow("axes", source="a list of frames")
    matrices = [matrix_from_frame(frame, f"frame {index}") for index, frame in enumerate(frames)]
    return oriented(matrices, assembler.options, assembler.place)


def _read_text(member: Member, assembler: Assembler, alone: bool, matrices: list[Block]) -> Iterator[Block]:
    """A long table's trials. A matrix joins ``matrices``, whose edges are judged together."""
    options = assembler.options
    sheet = read_sheet(decode(member.read(), member.place, options.encoding), member.place, options.decimal)
    header = find_header(sheet, options)
    if header is None and not alone and options.columns is None:
        options.allow("axes", "encoding", "decimal", source=f"the matrix {member.place}")
        matrices.append(matrix_from_sheet(sheet))
    else:
        yield from read_long_sheet(sheet, header or 0, assembler)


def _read_npy(member: Member) -> Block:
    content = io.BytesIO(member.read())
    with failures_reported(member.place):
        values = np.lib.format.read_array(content, allow_pickle=False)
    if values.ndim != 2 or values.dtype.kind not in "fiub":
        raise ValueError(f"{member.place} must hold one real matrix, not {values.dtype} of shape {values.shape}")
    return Block(member.place, values[None].astype(np.float64), [range(size) for size in values.shape])
