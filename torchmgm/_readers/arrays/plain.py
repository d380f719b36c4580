"""Arrays in memory, and in NumPy and PyTorch files. No file gets to run code."""

import pickle
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchmgm._base.validation import as_samples, shorten
from torchmgm._readers.assembly.blocks import Block
from torchmgm._readers.errors import failures_reported
from torchmgm._readers.options import Options


def from_array(array: Any, options: Options, place: str) -> Block:
    """An array, or a list of matrices, in the order that ``axes`` gives."""
    try:
        data = as_samples(array)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{place}: {error}") from None
    order = options.axis_order(data.ndim, place)
    if isinstance(array, list | tuple) and order[0] != 0:
        raise ValueError(f"each matrix in {place} is one sample, so axes cannot put 'sample' later")
    data = data.permute(order)
    return Block(place, data, [range(size) for size in data.shape[1:]])


def read_npy(path: Path, options: Options) -> Block:
    options.allow("axes", source=str(path))
    with failures_reported(str(path)):
        # Copy-on-write: a tensor on read-only pages would crash Python when it is changed in place.
        array = np.lib.format.open_memmap(path, mode="c")
    return from_array(array, options, str(path))


def read_npz(path: Path, options: Options) -> Block:
    options.allow("key", "axes", source=str(path))
    with path.open("rb") as file:
        with failures_reported(str(path)):
            archive: Any = np.lib.npyio.NpzFile(file, allow_pickle=False)
            shapes = {name.removesuffix(".npy"): _npy_shape(archive.zip, name) for name in archive.zip.namelist()}
        key = choose_key({name: (len(shape) >= 3, str(shape)) for name, shape in shapes.items()}, options, path)
        with failures_reported(f"{key!r} in {path}"):
            array = archive[key]
    return from_array(array, options, f"{key!r} in {path}")


def _npy_shape(archive: Any, name: str) -> tuple[int, ...]:
    """From the header alone, so that the other arrays are never loaded."""
    with archive.open(name) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            return np.lib.format.read_array_header_1_0(file)[0]
        return np.lib.format.read_array_header_2_0(file)[0]


def read_pt(path: Path, options: Options) -> Block:
    options.allow("key", "axes", source=str(path))
    with failures_reported(str(path)):
        try:
            content = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:  # torch's own message advises to turn the protection off
            raise ValueError("it holds more than tensors, lists and dicts, and is never unpickled") from None
    if not isinstance(content, Mapping):
        options.allow("axes", source=f"{path}, which holds no dict")
        return _detached(from_array(content, options, str(path)))
    entries = flatten(content)
    key = choose_key({name: describe(entry) for name, entry in entries.items()}, options, path)
    return _detached(from_array(entries[key], options, f"{key!r} in {path}"))


def _detached(block: Block) -> Block:
    return replace(block, values=block.values.detach())


def flatten(content: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Nested dicts as one, with keys like ``study.eeg``."""
    entries: dict[str, Any] = {}
    for name, entry in content.items():
        key = f"{prefix}{name}"
        entries |= flatten(entry, f"{key}.") if isinstance(entry, Mapping) else {key: entry}
    return entries


def describe(entry: Any) -> tuple[bool, str]:
    """Whether an entry could be the samples, and how to list it."""
    if isinstance(entry, list | tuple):
        return bool(entry) and getattr(entry[0], "ndim", 0) >= 2, f"(list of {len(entry)})"
    shape = tuple(getattr(entry, "shape", ()))
    return len(shape) >= 3, str(shape)


def choose_key(entries: Mapping[str, tuple[bool, str]], options: Options, path: Path) -> str:
    """The key that was asked for, or else the only one that could be the samples."""
    candidates = [name for name, (could_be, _) in entries.items() if could_be]
    listing = shorten((f"{name!r} {entries[name][1]}" for name in candidates or entries), 20) or "nothing"
    if options.key is not None:
        if options.key not in entries:
            raise ValueError(f"{path} has no key {options.key!r}; it holds {listing}")
        return options.key
    if not candidates:
        raise ValueError(f"{path} holds no array with three or more axes; it holds {listing}")
    if len(candidates) > 1:
        raise ValueError(f"{path} holds several candidates; pick one with key=: {listing}")
    return candidates[0]
