"""From MNE's ``Epochs`` and ``Raw`` to blocks. The user's object is never changed."""

import math
from typing import Any

import numpy as np

from torchmgm._base.validation import shorten
from torchmgm._base.warnings import warn
from torchmgm._data.trials import Position
from torchmgm._readers.assembly.blocks import Block, Indices, Unread, as_slice
from torchmgm._readers.assembly.names import find_names
from torchmgm._readers.errors import failures_reported
from torchmgm._readers.options import Options

_REASONS = {"NO_DATA": "starts before the recording", "TOO_SHORT": "ends after the recording"}


def from_mne(recording: Any, options: Options, place: str) -> Block:
    import mne

    with mne.use_log_level("error"):
        if isinstance(recording, mne.BaseEpochs):
            options.allow("condition", source=f"the epochs of {place}")
            return _from_epochs(recording, place)
        options.allow("event", "duration", source=f"the continuous data of {place}")
        if options.event and options.window and not options.duration:
            return _from_epochs(_cut_at_events(mne, recording, options, place), place)
        if options.duration and not options.event:
            return _from_epochs(_cut_evenly(mne, recording, options.duration, place), place)
        raise ValueError(
            f"{place} is continuous: cut it with duration=, or with event= and window=(start, stop); "
            f"its events: {shorten(map(repr, _events(mne, recording, place)), 20) or 'none'}"
        )


def _from_epochs(epochs: Any, place: str) -> Block:
    if not epochs.preload:
        epochs = _read_from_disk(epochs, place)
    label_of = {code: label for label, code in epochs.event_id.items()}
    if not (labels := [label_of.get(code, str(code)) for code in epochs.events[:, 2]]):
        raise ValueError(f"no trials are left in {place}")

    def read(samples: Indices, rows: Indices, columns: Indices) -> np.ndarray:
        return epochs.get_data(picks=list(rows), item=list(samples), verbose="error")[:, :, as_slice(columns)]

    kinds = dict(zip(epochs.ch_names, epochs.get_channel_types(), strict=True))
    return Block(
        place,
        Unread(len(labels), read),
        [epochs.ch_names, epochs.times.round(9).tolist()],
        conditions=labels,
        kinds=kinds | dict.fromkeys(epochs.info["bads"], "bad"),
        positions=_positions(epochs.info),
    )


def _read_from_disk(lazy: Any, place: str) -> Any:
    with failures_reported(place):
        epochs = lazy.copy().load_data()
    if lost := sorted(set(lazy.selection) - set(epochs.selection)):
        reasons = sorted({_REASONS.get(reason, reason) for index in lost for reason in epochs.drop_log[index]})
        warn(f"{place}: skipped {len(lost)} of {len(lazy.selection)} trials ({shorten(reasons)})")
    return epochs


def _positions(info: Any) -> dict[str, Position]:
    """MNE marks an unknown position with NaN or zeros."""
    located = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    return {name: tuple(xyz) for name, xyz in located.items() if np.isfinite(xyz).all() and xyz.any()}


def _events(mne: Any, raw: Any, place: str) -> dict[str, np.ndarray]:
    """The sample numbers of each annotation, and of each code on the stimulus channel."""
    with failures_reported(place):
        labels = sorted(set(map(str, raw.annotations.description)))
        codes = {label: code for code, label in enumerate(labels, 1)}
        marks = mne.events_from_annotations(raw, codes, regexp=None)[0]
        events = {label: marks[marks[:, 2] == code, 0] for label, code in codes.items()}
        if "stim" in raw.get_channel_types():
            # BioSemi keeps the amplifier's status in the bits above the trigger's sixteen.
            mask = 2**16 - 1 if "Status" in raw.ch_names else None
            pulses = mne.find_events(raw, shortest_event=1, initial_event=True, mask=mask)
            events = {str(code): pulses[pulses[:, 2] == code, 0] for code in np.unique(pulses[:, 2])} | events
    return events


def _cut_at_events(mne: Any, raw: Any, options: Options, place: str) -> Any:
    assert options.event is not None
    assert options.window is not None
    events, (start, stop), rate = _events(mne, raw, place), options.window, raw.info["sfreq"]
    known = list(events)
    codes = {known[index]: index + 1 for index in find_names(options.event, known, "event", place)}
    marks = np.array(sorted((sample, 0, code) for label, code in codes.items() for sample in events[label]))
    if not stop - start < raw.times[-1]:
        raise ValueError(f"window ({start:g}, {stop:g}) is longer than the {raw.times[-1]:g} s of {place}")
    first, last = math.ceil(round(start * rate, 6)), math.floor(round(stop * rate, 6))
    if last <= first:
        raise ValueError(f"window ({start:g}, {stop:g}) holds fewer than two samples of {place} at {rate:g} Hz")
    gaps = np.diff(marks[:, 0])
    if (gaps == 0).any():
        time = (marks[gaps.argmin(), 0] - raw.first_samp) / rate
        raise ValueError(f"{place} has two of the chosen events at {time:g} s, which would be one trial twice")
    if overlaps := int((gaps < last - first).sum()):
        warn(f"{place}: {overlaps} trials overlap the next, so they are not independent; shorten the window")
    return mne.Epochs(raw, marks, codes, first / rate, last / rate, baseline=None, proj=False)


def _cut_evenly(mne: Any, raw: Any, duration: float, place: str) -> Any:
    rate = raw.info["sfreq"]
    length = round(duration * rate)
    if not 2 <= length <= raw.n_times:
        raise ValueError(
            f"duration must be from {2 / rate:g} to {raw.n_times / rate:g} s for {place}, got {duration:g}"
        )
    count, rest = divmod(raw.n_times, length)
    if rest:
        warn(f"{place}: left out the last {rest / rate:g} s, which do not fill a trial")
    marks = np.array([(raw.first_samp + index * length, 0, 1) for index in range(count)])
    return mne.Epochs(raw, marks, tmin=0, tmax=(length - 1) / rate, baseline=None, proj=False)
