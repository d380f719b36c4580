"""What every kind of result keeps of how it came about, for its methods and its report."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import torchmgm
from torchmgm._base.warnings import Notice
from torchmgm._data.trials import Trials
from torchmgm._storage.formats import Tree


@dataclass(frozen=True)
class Extent:
    """How much data there was.

    Attributes:
        shape: the longest sample's.
        shortest: the least length of the last axis; None if that is not known.
        history: what the source says was done to the data.
        is_series: the last axis was taken for time.
    """

    count: int
    shape: tuple[int, ...]
    shortest: int | None = None
    sfreq: float | None = None
    history: tuple[str, ...] = ()
    is_series: bool = False

    @classmethod
    def of(cls, trials: Trials, *, is_series: bool = False) -> Self:
        shortest = trials.shape[-1] if trials.equal_lengths else min(run.shape[-1] for run in trials.runs)
        is_series = is_series or trials.sfreq is not None
        return cls(len(trials), trials.shape, shortest, trials.sfreq, tuple(trials._history), is_series)


@dataclass(frozen=True)
class Provenance:
    """The defaults stand for a file from before any of this was recorded.

    Attributes:
        extents: one for each subject, side or recording.
        whitener: of a comparison, the kind that all its units had.
        directions: of a comparison, how many were set aside in each subject.
        evoked: of a comparison, whether that response was removed: in each subject with trials, or in both sides.
        cut: a comparison shortened some recordings, and the ``extents`` are of what it kept.
        chose_whitener: the data chose the whitener, and not the caller.
        borrowed: the modes whose edges were chosen again, with the help of other subjects.
        methods: as they were worded when the result was first saved, since later releases may work otherwise.
    """

    release: str | None = None
    warnings: tuple[str, ...] = ()
    extents: tuple[Extent, ...] = ()
    whitener: str | None = None
    directions: tuple[int, ...] = ()
    evoked: tuple[bool, ...] = ()
    cut: bool = False
    chose_whitener: bool = False
    borrowed: tuple[int, ...] = ()
    methods: str | None = None

    @classmethod
    def now(cls, *sources: Trials, **facts: Any) -> Self:
        """Of work that begins on these ``sources``, with the warnings that reading them gave."""
        begun = cls(torchmgm.__version__, extents=tuple(map(Extent.of, sources)))
        return replace(begun, **facts).warned(notices_of(*sources))

    def warned(self, notices: Iterable[Notice]) -> Self:
        return replace(self, warnings=tuple(dict.fromkeys([*self.warnings, *(each.message for each in notices)])))


UNRECORDED = Provenance()


def notices_of(*sources: Any) -> list[Notice]:
    """The warnings that reading them gave, where they are ``Trials``."""
    return [notice for each in sources if isinstance(each, Trials) for notice in each._notices]


def pack_provenance(provenance: Provenance) -> Tree:
    return asdict(provenance)


def unpack_provenance(tree: Tree | None) -> Provenance:
    if tree is None:
        return UNRECORDED
    extents = tuple(
        Extent(**each | {"shape": tuple(each["shape"]), "history": tuple(each["history"])}) for each in tree["extents"]
    )
    lists: dict[str, Any] = {
        "warnings": tuple(tree["warnings"]),
        "extents": extents,
        "directions": tuple(tree.get("directions", ())),
        "evoked": tuple(tree.get("evoked", ())),
        "borrowed": tuple(tree["borrowed"]),
    }
    return Provenance(**tree | lists)
