"""What every stored format needs: a version, plain records, and files written whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO


def field_values(record: Any) -> dict[str, Any]:
    """A dataclass's fields, without what it has cached, and without the copies that ``asdict`` makes."""
    return {each.name: getattr(record, each.name) for each in fields(record)}


@contextmanager
def atomic_write(target: Path) -> Iterator[BinaryIO]:
    """A file that takes the name ``target`` only once the block has ended without an error."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: the folder {target.parent} does not exist")
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def check_version(found: int, supported: int, source: str) -> None:
    if found > supported:
        raise ValueError(f"{source} has format version {found}, but this torchmgm reads up to {supported}: upgrade it")
