"""Choosing from blocks, lining them up, and saying what was left out."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from torchmgm._base.validation import Name, describe_cell, shorten
from torchmgm._base.warnings import warn
from torchmgm._data.trials import Trials
from torchmgm._readers.assembly.aligning import align
from torchmgm._readers.assembly.blocks import Block
from torchmgm._readers.assembly.names import find_names, fold, natural_key
from torchmgm._readers.assembly.nodes import choose_nodes
from torchmgm._readers.assembly.picking import pick_columns, pick_rows
from torchmgm._readers.options import Options


class Assembler:
    """Turns one source's blocks into trials. A reader may ask what it ``wants``, to save parsing the rest."""

    def __init__(self, place: str, options: Options) -> None:
        self.place = place
        self.options = options
        self._skipped: dict[str, list[str]] = defaultdict(list)
        self._seen: set[tuple[str, str]] = set()

    def wants(self, subject: str, condition: str) -> bool:
        self._seen.add((subject, condition))
        return is_chosen(subject, self.options.subject) and is_chosen(condition, self.options.condition)

    def skip(self, what: str, name: str) -> None:
        """Note something that was left out, for one warning about all of its kind."""
        self._skipped[what].append(name)

    def assemble(self, source: Iterable[Block]) -> Trials:
        """The trials by subject, condition and number, with nodes in the first one's order."""
        blocks = [picked for block in source if (picked := self._pick(block))]
        self._check_choice()
        blocks = self._without_copies(sorted(blocks, key=_order))
        for what, names in self._skipped.items():
            warn(f"{self.place}: skipped {what} ({len(names)}): {shorten(names, 4)}")
        if not blocks:
            raise ValueError(f"found no trials in {self.place}")
        first = blocks[0]
        data = first.values if len(blocks) == 1 else np.concatenate([align(block, first) for block in blocks])
        self._announce_pooling("subject", [name for block in blocks for name in block.subjects])
        conditions = [name for block in blocks for name in block.conditions]
        self._announce_pooling("event" if self.options.event else "condition", conditions)
        return Trials(data, first.names, {name: at for name, at in first.positions.items() if name in first.rows})

    def _pick(self, block: Block) -> Block | None:
        unknown = [""] * len(block.values)
        labels = zip(block.subjects or unknown, block.conditions or unknown, strict=True)
        if not (samples := [index for index, label in enumerate(labels) if self.wants(*label)]):
            return None
        options, place = self.options, block.place
        rows = pick_rows(block.rows, options, place) if options.channels else choose_nodes(block)
        columns = None if options.event else pick_columns(block.columns, options, place)  # cut to the window already
        return _checked(block.take(samples, rows, columns))

    def _check_choice(self) -> None:
        subjects, place = self.options.subject, self.place
        if subjects:
            find_names(subjects, _distinct([subject for subject, _ in self._seen]), "subject", place)
            place = f"subject {shorten(subjects)} of {place}"
        if self.options.condition:
            known = [condition for subject, condition in self._seen if is_chosen(subject, subjects)]
            find_names(self.options.condition, _distinct(known), "condition", place)

    def _without_copies(self, blocks: list[Block]) -> list[Block]:
        """UCI's one zip holds some trials three times: in the small, the large and the full set."""
        kept: list[Block] = []
        namesakes: dict[tuple[Name, ...], list[Block]] = defaultdict(list)
        for block in blocks:
            earlier = namesakes[*map(fold, block.subjects), *map(fold, block.conditions), *block.numbers]
            if any(np.array_equal(block.values, other.values) for other in earlier):
                self.skip("second copies of trials", block.place)
                continue
            kept.append(block)
            if any(block.subjects):  # without a subject, an equal number does not make it the same trial
                earlier.append(block)
        return kept

    def _announce_pooling(self, option: str, names: Sequence[str]) -> None:
        if len(distinct := _distinct(names)) > 1:
            warn(f"{self.place}: pooling {len(distinct)} {option}s ({shorten(distinct)}); pass {option}= to pick one")


def is_chosen(name: str, chosen: Sequence[str] | None) -> bool:
    return chosen is None or fold(name) in map(fold, chosen)


def _distinct(names: Sequence[str]) -> list[str]:
    return sorted({fold(name): name for name in sorted(set(names)) if name}.values(), key=natural_key)


def _order(block: Block) -> tuple[object, ...]:
    labels = (*(block.subjects or [""])[:1], *(block.conditions or [""])[:1], *(block.numbers or [0])[:1])
    return tuple(map(natural_key, (*labels, block.place)))


def _checked(block: Block) -> Block:
    """A lone matrix is checked here, where its file is still known."""
    if isinstance(block.values, np.ndarray) and len(block.values) == 1 and not np.isfinite(block.values).all():
        cell = describe_cell(np.argwhere(~np.isfinite(block.values[0]))[0].tolist(), block.names)
        raise ValueError(f"{block.place}: the value at {cell} is missing or not finite")
    return block
