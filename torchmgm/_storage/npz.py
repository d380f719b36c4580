"""The saved form of results: an ``.npz`` of arrays and one JSON header, with no pickle."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchmgm._base.files import atomic_write
from torchmgm._storage.formats import Format, Tree


def save(form: Format, content: Tree, file: str | os.PathLike[str]) -> None:
    """Write a tree of dicts, lists, plain values and tensors."""
    arrays: dict[str, Any] = {}
    names: dict[int, str] = {}

    def refer(tensor: torch.Tensor) -> dict[str, str]:
        name = names.setdefault(id(tensor), f"array{len(names)}")  # a tensor that stands twice is written once
        arrays[name] = tensor.detach().cpu().resolve_conj().numpy()
        return {"$array": name}

    header = json.dumps({"kind": form.kind, "version": form.version, "content": content}, default=refer)
    with atomic_write(Path(file)) as stream:
        np.savez(stream, header=np.frombuffer(header.encode(), np.uint8), **arrays)


def load(form: Format, file: str | os.PathLike[str]) -> Tree:
    """Read the tree back at the latest version, with tensors on the CPU."""
    with open(file, "rb") as stream:
        try:
            arrays = np.load(stream, allow_pickle=False)
            header = json.loads(
                arrays["header"].tobytes(),
                object_hook=lambda item: torch.from_numpy(arrays[item["$array"]]) if [*item] == ["$array"] else item,
            )
            found, version, content = header["kind"], header["version"], header["content"]
        except (
            ValueError,
            LookupError,
            TypeError,
            EOFError,
            OSError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise ValueError(f"{file} is damaged, or is not a saved torchmgm {form.kind}") from error
    if found != form.kind:
        raise ValueError(f"{file} holds a {found}, not a {form.kind}")
    return form.upgraded(content, version, str(file))
