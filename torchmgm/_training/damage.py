"""Saying which checkpoint is damaged."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def naming_damage(file: Any) -> Iterator[None]:
    """Around the loading of a path, a URL or an open file."""
    is_path = isinstance(file, str | os.PathLike)
    name = os.fspath(file) if is_path else getattr(file, "name", "the file")
    damaged = f"{name} is damaged, or is not a checkpoint of MatrixNSModule"
    try:
        is_sound = is_path and os.path.isfile(file) and _passes_checksums(file)
    except PermissionError:
        raise
    except Exception as error:
        raise ValueError(f"{damaged}: {error}") from error
    try:
        yield
    except (FileNotFoundError, IsADirectoryError, PermissionError, ConnectionError, MemoryError):
        raise
    except Exception as error:
        lacks_parts = isinstance(error, KeyError) or "loading state_dict" in str(error)
        if lacks_parts or not (is_sound or isinstance(error, ValueError)):
            raise ValueError(f"{damaged}: {type(error).__name__}: {error}") from error
        error.add_note(f"while loading {name}")
        raise


def _passes_checksums(file: Any) -> bool:
    """torch never checks them, so a flipped bit would load as another graph. False if there are none."""
    if not zipfile.is_zipfile(file):
        return False
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if member.CRC:  # torch can be told to write none
                with archive.open(member) as content:
                    while content.read(2**24):
                        pass
    return True
