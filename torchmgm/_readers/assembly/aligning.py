"""Lining blocks up by the names of their nodes."""

import numpy as np

from torchmgm._base.validation import Name, shorten
from torchmgm._readers.assembly.blocks import Block
from torchmgm._readers.assembly.names import fold


def align(block: Block, first: Block) -> np.ndarray:
    """The block's values, with rows and columns in the order of ``first``."""
    values = np.asarray(block.values, np.float64)
    for axis, what in enumerate(("row", "column")):
        names, wanted = block.names[axis], first.names[axis]
        if names == wanted:
            continue
        index, wanted_keys = {_key(name): at for at, name in enumerate(names)}, set(map(_key, wanted))
        if missing := [name for name in wanted if _key(name) not in index]:
            raise ValueError(f"{block.place} lacks {what} {shorten(missing)}, which {first.place} has")
        if extra := [name for name in names if _key(name) not in wanted_keys]:
            raise ValueError(f"{first.place} lacks {what} {shorten(extra)}, which {block.place} has")
        if not len(names) == len(index) == len(wanted):
            raise ValueError(f"cannot line up {block.place} with {first.place}: {what} names repeat")
        values = values.take([index[_key(name)] for name in wanted], axis + 1)
    return values


def _key(name: Name) -> Name:
    return fold(name) if isinstance(name, str) else name
