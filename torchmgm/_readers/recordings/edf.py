"""What MNE does not tell of an EDF or BDF file."""

import itertools
import re
from pathlib import Path

_ONSET = re.compile(rb"[-+][0-9.]+")


def has_unknown_length(path: Path) -> bool:
    """A recorder that is stopped abruptly leaves -1 for the number of records, which the standard allows."""
    with path.open("rb") as file:
        return file.read(244)[236:].strip(b" \0") == b"-1"


def pauses(path: Path) -> list[float]:
    """Where, in seconds of stored data, a discontinuous file jumps in time. Each record states its own start."""
    with path.open("rb") as file:
        head = file.read(256)
        if head[193:197] != b"DF+D":
            return []
        seconds, count, width = float(head[244:252]), int(head[252:256]), 3 if head[0] == 0xFF else 2
        fields = file.read(256 * count)
        sizes = [width * int(fields[216 * count + 8 * at :][:8]) for at in range(count)]
        channel = next(at for at in range(count) if fields[16 * at + 1 :].startswith(b"DF Annotations"))
        onsets = []
        for offset in range(file.tell() + sum(sizes[:channel]), path.stat().st_size, sum(sizes)):
            file.seek(offset)
            if onset := _ONSET.match(file.read(sizes[channel])):
                onsets.append(float(onset[0]))
    steps = (later - earlier for earlier, later in itertools.pairwise(onsets))
    return [record * seconds for record, step in enumerate(steps, 1) if abs(step - seconds) > 1e-3 * seconds]
