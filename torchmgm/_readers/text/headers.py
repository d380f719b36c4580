"""Which column of a long table plays which role."""

import re
from collections.abc import Mapping, Sequence

from torchmgm._base.validation import shorten
from torchmgm._readers.assembly.names import fold

_SYNONYMS = {
    "sample": ("sample", "trial", "epoch"),
    "row": ("row", "channel", "electrode", "sensor"),
    "column": ("column", "col", "time"),
    "value": ("value", "amplitude", "voltage"),
    "subject": ("subject", "subject id", "participant", "participant id"),
    "condition": ("condition",),
}
_ROLE_OF = {name: role for role, names in _SYNONYMS.items() for name in names}
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")

# UCI's recordings as they circulate in CSV. There, "channel" numbers the electrodes in the archive's order.
_UCI = {
    "sample": "trial number",
    "row": "sensor position",
    "column": "sample num",
    "value": "sensor value",
    "subject": "name",
    "condition": "matching condition",
    "row order": "channel",
}

Columns = Mapping[str, str | None] | None


def names_an_axis(cell: str) -> bool:
    return _ROLE_OF.get(_without_unit(cell)) in ("sample", "row", "column")


def count_roles(header: Sequence[str], columns: Columns) -> int:
    """How many of the cells a long table's header would have."""
    known = {*_UCI.values(), *(_title(name) for name in (columns or {}).values() if name)}
    return len({_title(cell) for cell in header if _title(cell) in known or _without_unit(cell) in _ROLE_OF})


def is_uci_header(header: Sequence[str]) -> bool:
    return set(_UCI.values()) <= set(map(_title, header))


def find_roles(header: Sequence[str], columns: Columns, place: str) -> dict[str, int]:
    """The index of each role's column. Without a sample column, a subject's cells are one sample."""
    titles = [_title(cell) for cell in header]
    listing = shorten((repr(cell.strip()) for cell in header), 20)
    given = {**(_UCI if is_uci_header(header) else {}), **(columns or {})}
    roles = {}
    for role, name in given.items():
        if name is not None:
            if (count := titles.count(_title(name))) != 1:
                raise ValueError(f"{place} has {count} columns called {name!r}; its header is {listing}")
            roles[role] = titles.index(_title(name))
    if len(set(roles.values())) < len(roles):
        raise ValueError(f"columns gives one column of {place} two roles: {columns}")

    plain = [_without_unit(cell) for cell in header]
    free = {index: _ROLE_OF.get(title) for index, title in enumerate(plain) if index not in roles.values()}
    if "sample" in titles and {"trial", "epoch"} & set(titles) and "column" not in free.values():
        free[titles.index("sample")] = "column"  # beside a trial, a sample is a point in time
    for role in (role for role in _SYNONYMS if role not in given):
        found = [index for index in free if free[index] == role and index not in roles.values()]
        if len(found) > 1:
            rivals = " or ".join(repr(header[index].strip()) for index in found)
            raise ValueError(f"{place}: the {role} could be {rivals}; say which with columns=")
        if found:
            roles[role] = found[0]
    if missing := [role for role in ("row", "column", "value") if role not in roles]:
        raise ValueError(
            f"{place}: found no column for the {', '.join(missing)} among {listing}; "
            "name a long table's columns with columns=(sample, row, column, value)"
        )
    return roles


def _without_unit(cell: str) -> str:
    return _UNIT.sub("", _title(cell))


def _title(cell: str) -> str:
    """R writes ``sensor position`` as ``sensor.position``, and NumPy puts ``#`` before a header."""
    return fold(str(cell).lstrip("# ").replace("_", " ").replace(".", " "))
