"""The text format of the UCI EEG Database, one trial a file::

    # co2x0000001.rd
    # 120 trials, 64 chans, 416 samples 368 post_stim samples
    # 3.906000 msecs uV
    # S1 obj , trial 7
    # FP1 chan 0
    7 FP1 0 -1.250

Each channel has its heading, then lines of trial, channel, sample and microvolts. The header's sample
count is wrong in every published file, so only its channel count is checked.
"""

import functools
import math
import re
from collections import Counter

import numpy as np

from torchmgm._data.archives import Member
from torchmgm._data.pool import Pool, Trial, is_chosen
from torchmgm._data.text import decode, preview

_FILE_NAME = re.compile(r"(.+)\.rd\.\d+$", re.IGNORECASE)
_SUBJECT = re.compile(r"\A\s*#\s*(\S+)\.rd\s*$", re.IGNORECASE | re.MULTILINE)
_CHANNEL_COUNT = re.compile(r"(\d+)\s+chans\b", re.IGNORECASE)
_CONDITION = re.compile(r"#(.+),\s*trial\s+(\d+)\s*$", re.IGNORECASE | re.MULTILINE)
_HEADING = re.compile(r"#\s*(\S+)\s+chan\s+\d+[^\S\n]*\n", re.IGNORECASE)
_DATA_LINE = re.compile(r"^[^\S\n]*[^#\s]", re.MULTILINE)
_LAST_VALUE = re.compile(r"(\.\d{3}|\s)\Z")

MARKED_ERR = "trials marked err"


def is_uci_trial(member: Member) -> bool:
    return bool(_FILE_NAME.match(member.name) or _SUBJECT.match(preview(member.head())))


def parse_condition(text: str) -> tuple[str, bool]:
    """The condition, and whether the trial is marked ``err``."""
    words = text.replace(",", " ").split()
    failed = bool(words) and words[-1].lower() == "err"
    return " ".join(words[:-1] if failed else words), failed


def read_uci_trial(member: Member, pool: Pool) -> None:
    """Add the trial to the pool. Of a trial that is not wanted, only the header is read."""
    place, head = member.place, preview(member.head())
    pool.options.allow("subject", "condition", source=f"the UCI trial {place}")
    named = _SUBJECT.match(head) or _FILE_NAME.match(member.name)
    subject = named[1] if named else ""
    title, channel_count = _CONDITION.search(head), _CHANNEL_COUNT.search(head)
    if not (title and channel_count):
        if _DATA_LINE.search(head):
            raise ValueError(
                f"{place} lacks a UCI header with lines like '64 chans' and '# S1 obj , trial 0'"
            )
        if is_chosen(subject, pool.options.subject):
            pool.skip("empty trials", member.name)
        return
    condition, failed = parse_condition(title[1])
    if not pool.wants(subject, condition):
        return
    if failed:
        pool.skip(MARKED_ERR, member.name)
        return
    text = decode(member.read(), place)
    if not _DATA_LINE.search(text):
        pool.skip("empty trials", member.name)
        return
    names, values = _parse_channels(text, place, int(channel_count[1]))
    pool.add(Trial(place, values, names, range(values.shape[1]), subject, condition, int(title[2])))


def _parse_channels(text: str, place: str, expected: int) -> tuple[list[str], np.ndarray]:
    header, *parts = _HEADING.split(text)
    names, blocks = parts[0::2], parts[1::2]
    if stray := _DATA_LINE.search(header):
        line = header.count("\n", 0, stray.start()) + 1
        raise ValueError(f"{place}, line {line}: expected a heading like '# FP1 chan 0'")
    rows = []
    for index, (name, block) in enumerate(zip(names, blocks, strict=True)):
        try:
            rows.append(_parse_block(name, block))
        except ValueError:
            heading = list(_HEADING.finditer(text))[index]
            rows.append(_parse_lines(name, block, place, first_line=text.count("\n", 0, heading.end()) + 1))
    length = max(map(len, rows))
    for name, row in zip(names, rows, strict=True):
        if len(row) < length:
            raise ValueError(f"{place} is incomplete: channel {name} has {len(row)} of {length} samples")
    if len(names) != expected:
        raise ValueError(
            f"{place} has {len(names)} channels, ending with {names[-1]}; its header says {expected}"
        )
    if len(set(names)) < len(names):
        raise ValueError(f"{place} has channel {Counter(names).most_common(1)[0][0]} twice")
    if not _LAST_VALUE.search(text[-4:]):
        raise ValueError(f"{place} is truncated in the last value of channel {names[-1]}")
    return names, np.array(rows)


def _parse_block(name: str, block: str) -> np.ndarray:
    """A regular channel's values, checked a column at a time, which is several times faster than by line."""
    words = block.split()
    length = len(words) // 4
    if len(words) % 4 or "_" in block or words[1::4] != [name] * length or words[2::4] != _counting(length):
        raise ValueError("irregular block")
    values = np.array(words[3::4], dtype=np.float64)
    if not np.isfinite(values).all():
        raise ValueError("irregular block")
    return values


@functools.lru_cache(maxsize=4)
def _counting(length: int) -> list[str]:
    return [str(sample) for sample in range(length)]


def _parse_lines(name: str, block: str, place: str, first_line: int) -> np.ndarray:
    """An irregular channel's values, or the line at which it goes wrong."""
    values: list[float] = []
    for number, line in enumerate(block.split("\n"), first_line):
        words = line.split()
        if not words or words[0].startswith("#"):
            continue
        try:
            _, channel, sample, value = words
            valid = (channel.lower(), int(sample)) == (name.lower(), len(values)) and "_" not in value
            values.append(float(value) if valid else math.nan)
        except ValueError:
            values.append(math.nan)
        if not math.isfinite(values[-1]):
            raise ValueError(
                f"{place}, line {number}: expected a finite value for sample {len(values) - 1} "
                f"of channel {name}, got {line.strip()[:60]!r}"
            )
    return np.array(values)
