"""MNE's recordings and epochs as series whose bad channels are gaps, and back to repaired copies."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import mne
import numpy as np
from torch import Tensor

from torchmgm._base.validation import shorten
from torchmgm._data.trials import Trials, same_rate
from torchmgm._readers.assembly.nodes import BRAIN_KINDS
from torchmgm._readers.recordings.objects import timeline_of

Stretch = tuple[Any, ...]  # an index into an object's data that gives channels × times


def unwrap_mne(sources: Sequence[Any]) -> tuple[Trials, Callable[[list[Tensor]], list[Any]]]:
    """Brain channels are the nodes, or all but the triggers if there are none. The others are passed through."""
    if odd := [source for source in sources if not isinstance(source, mne.io.BaseRaw | mne.BaseEpochs)]:
        raise TypeError(f"gaps can be filled in MNE's Raw and Epochs, not in {type(odd[0]).__name__}")
    with mne.use_log_level("error"):
        copies = [source.copy().load_data() for source in sources]
    names, runs, places = _node_names(copies[0]), [], []
    for index, each in enumerate(copies):
        if differing := set(names) ^ set(_node_names(each)):
            raise ValueError(f"recordings 0 and {index} differ in their channels: {shorten(sorted(differing))}")
        if not same_rate(each.info["sfreq"], copies[0].info["sfreq"]):
            raise ValueError(f"recordings 0 and {index} differ in their sampling rates; resample them to one")
        rows = [each.ch_names.index(name) for name in names]
        _blank_bad_channels(each, names)
        for stretch in _stretches(each, rows):
            runs.append(each._data[stretch])
            places.append((index, stretch))

    def restore(filled: list[Tensor]) -> list[Any]:
        repaired = [each.copy() for each in copies]
        for (index, stretch), run in zip(places, filled, strict=True):
            repaired[index]._data[stretch] = run.numpy()
        for each in repaired:
            each.info["bads"] = [name for name in each.info["bads"] if name not in names]
            if isinstance(each, mne.io.BaseRaw):
                each.annotations.delete([at for at, bad in _channel_marks(each) if set(bad) <= set(names)])
        return repaired

    return Trials(runs, [names]), restore


def _node_names(source: Any) -> list[str]:
    kinds = dict(zip(source.ch_names, source.get_channel_types(), strict=True))
    brain = [name for name, kind in kinds.items() if kind in BRAIN_KINDS]
    return brain or [name for name, kind in kinds.items() if kind != "stim"]


def _channel_marks(raw: Any) -> list[tuple[int, Sequence[str]]]:
    """The annotations that call some channels bad, by number."""
    notes = enumerate(zip(raw.annotations.description, raw.annotations.ch_names, strict=True))
    return [(at, channels) for at, (label, channels) in notes if channels and label.lower().startswith("bad")]


def _blank_bad_channels(source: Any, names: Sequence[str]) -> None:
    def rows(channels: Sequence[str]) -> list[int]:
        return [source.ch_names.index(name) for name in channels if name in names]

    source._data[..., rows(source.info["bads"]), :] = np.nan
    for at, channels in _channel_marks(source) if isinstance(source, mne.io.BaseRaw) else ():
        onset = source.annotations.onset[at] - source.first_time
        start, stop = source.time_as_index([onset, onset + source.annotations.duration[at]], use_rounding=True).clip(0)
        source._data[rows(channels), start : max(stop, start + 1)] = np.nan


def _stretches(source: Any, rows: list[int]) -> list[Stretch]:
    """Each epoch, or each part of a recording between its joins."""
    if isinstance(source, mne.BaseEpochs):
        return [(epoch, rows) for epoch in range(len(source))]
    edges = sorted({0, *timeline_of(source, "the recording").joins, source.n_times})
    return [(rows, slice(start, stop)) for start, stop in itertools.pairwise(edges)]
