"""Samples together with the names of their nodes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchmgm._validation import Name, as_samples, mode_label, shorten

Position = tuple[float, float, float]


class Trials:
    """Samples with named nodes.

    Attributes:
        data: ``(n, p, q, ...)`` tensor.
        names: for each mode, its nodes' names. A mode given no names counts from 0.
        positions: row name to head coordinates (x to the right, y to the nose, z up), where known.
    """

    def __init__(
        self,
        data: Any,
        names: Sequence[Sequence[Name] | None] | None = None,
        positions: Mapping[str, Position] | None = None,
    ) -> None:
        self.data = as_samples(data)
        shape = self.data.shape[1:]
        given = [] if names is None else list(names)
        if len(given) > len(shape) or any(isinstance(each, str) for each in given):
            raise ValueError(f"names must hold one list for each of the {len(shape)} modes, or None for it")
        given += [None] * (len(shape) - len(given))
        self.names = tuple(_node_names(given[mode], size, mode) for mode, size in enumerate(shape))
        self.positions: dict[str, Position] = {
            str(name): (float(x), float(y), float(z)) for name, (x, y, z) in (positions or {}).items()
        }

    def __len__(self) -> int:
        return len(self.data)

    def __repr__(self) -> str:
        shape = " × ".join(map(str, self.data.shape[1:]))
        return f"Trials({len(self)} samples of {shape}; rows {shorten(self.names[0], 4)})"


def _node_names(names: Sequence[Name] | None, size: int, mode: int) -> tuple[Name, ...]:
    if names is None:
        return tuple(range(size))
    # Plain Python values only, so that checkpoints and saved results need no pickle.
    values = (name.item() if isinstance(name, np.generic) else name for name in names)
    plain = tuple(name if type(name) in (int, float) else str(name) for name in values)
    if len(plain) != size:
        raise ValueError(f"got {len(plain)} {mode_label(mode)} names for {size} nodes")
    if repeated := [name for name, count in Counter(plain).items() if count > 1]:
        raise ValueError(f"{mode_label(mode)} names must differ, but these repeat: {shorten(repeated)}")
    return plain
