"""Comparing and sorting the names of channels, times, subjects and files."""

import re
import unicodedata
from collections.abc import Sequence

from torchmgm._base.validation import Name, shorten

_DIGITS = re.compile(r"((?:^-)?[0-9]+(?:\.[0-9]+)?)")


def fold(name: object) -> str:
    """The form in which names are compared: letter case and stray spaces do not count."""
    return " ".join(unicodedata.normalize("NFC", str(name)).casefold().split())


def natural_key(name: Name) -> tuple[str | float, ...]:
    """Sorts numbers as numbers, also inside text: ``trial2`` comes before ``trial10``."""
    if not isinstance(name, str):
        return ("", name, "")
    parts = _DIGITS.split(fold(name))
    return tuple(float(part) if index % 2 else part for index, part in enumerate(parts))


def find_names(wanted: Sequence[Name], known: Sequence[Name], what: str, place: str) -> list[int]:
    """The index in ``known`` of each wanted name; an exact spelling wins over one in another case."""
    exact = {str(name): index for index, name in enumerate(known)}
    folded = {fold(name): index for index, name in enumerate(known)}
    if unknown := [name for name in wanted if fold(name) not in folded]:
        listing = f"it has {shorten(known, 130)}" if known else "it names none"
        raise ValueError(f"{place} has no {what} {shorten(map(repr, unknown))}; {listing}")
    return [exact.get(str(name), folded[fold(name)]) for name in wanted]
