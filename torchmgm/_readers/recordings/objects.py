"""From MNE's ``Epochs`` and ``Raw`` to trials. The user's object is never changed."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from torchmgm._base.validation import shorten
from torchmgm._base.warnings import warn
from torchmgm._data.trials import Position, Trials
from torchmgm._readers.assembly.assembler import announce_pooling
from torchmgm._readers.assembly.names import find_names
from torchmgm._readers.assembly.picking import pick, pick_rows
from torchmgm._readers.errors import failures_reported
from torchmgm._readers.options import Options

_BRAIN_KINDS = {"eeg", "csd", "mag", "grad", "seeg", "ecog", "dbs", "hbo", "hbr"}
_REASONS = {"NO_DATA": "starts before the recording", "TOO_SHORT": "ends after the recording"}
# EDF, BrainVision and EEGLAB files often call every channel EEG, so that only its name tells.
_AUXILIARY_NAME = re.compile(
    r"[hvlr]?(eog|ecg|ekg|emg)|(sti|stim|status|trig|trigger|marker|event|resp|temp)(?![a-z])", re.IGNORECASE
)


def from_mne(recording: Any, options: Options, place: str) -> Trials:
    import mne

    with mne.use_log_level("error"):
        if isinstance(recording, mne.BaseEpochs):
            options.allow("condition", source=f"the epochs of {place}")
            return _from_epochs(recording, options, place)
        options.allow("event", "duration", source=f"the continuous data of {place}")
        if options.event and options.window and not options.duration:
            return _from_epochs(_cut_at_events(mne, recording, options, place), replace(options, window=None), place)
        if options.duration and not options.event:
            return _from_epochs(_cut_evenly(mne, recording, options.duration, place), options, place)
        raise ValueError(
            f"{place} is continuous: cut it with duration=, or with event= and window=(start, stop); "
            f"its events: {shorten(map(repr, _events(mne, recording, place)), 20) or 'none'}"
        )


def _from_epochs(epochs: Any, options: Options, place: str) -> Trials:
    rows = pick_rows(epochs.ch_names, options, place) if options.channels else _brain_channels(epochs, place)
    if not epochs.preload:
        epochs = _read_from_disk(epochs, place)
    label_of = {code: label for label, code in epochs.event_id.items()}
    labels = np.array([label_of.get(code, str(code)) for code in epochs.events[:, 2]])
    if not len(labels):
        raise ValueError(f"no trials are left in {place}")
    chosen = np.arange(len(labels))
    if options.condition:
        known = sorted(set(labels.tolist()))
        wanted = [known[index] for index in find_names(options.condition, known, "condition", place)]
        chosen = chosen[np.isin(labels, wanted)]
    announce_pooling("event" if options.event else "condition", labels[chosen].tolist(), place)
    names = [[epochs.ch_names[row] for row in rows], epochs.times.round(9).tolist()]
    trials = Trials(epochs.get_data(picks=rows, item=chosen), names, _positions(epochs.info, rows))
    return pick(trials, replace(options, channels=None), place)


def _read_from_disk(lazy: Any, place: str) -> Any:
    with failures_reported(place):
        epochs = lazy.copy().load_data()
    if lost := sorted(set(lazy.selection) - set(epochs.selection)):
        reasons = sorted({_REASONS.get(reason, reason) for index in lost for reason in epochs.drop_log[index]})
        warn(f"{place}: skipped {len(lost)} of {len(lazy.selection)} trials ({shorten(reasons)})")
    return epochs


def _brain_channels(recording: Any, place: str) -> list[int]:
    names, kinds = recording.ch_names, recording.get_channel_types()
    has_brain = not _BRAIN_KINDS.isdisjoint(kinds)
    reasons = {}
    for name, kind in zip(names, kinds, strict=True):
        if name in recording.info["bads"]:
            reasons[name] = "bad"
        elif kind not in _BRAIN_KINDS and (has_brain or kind in ("stim", "eog", "ecg")):
            reasons[name] = kind
        elif has_brain and _AUXILIARY_NAME.match(name):
            reasons[name] = "by its name"
    listing = shorten((f"{name} ({reason})" for name, reason in reasons.items()), 20)
    if len(reasons) == len(names):
        raise ValueError(f"every channel of {place} is bad or auxiliary: {listing}; pick some with channels=")
    if reasons:
        warn(f"{place}: left out {listing}; pass channels= to choose yourself")
    return [row for row, name in enumerate(names) if name not in reasons]


def _positions(info: Any, rows: list[int]) -> dict[str, Position]:
    """MNE marks an unknown position with NaN or zeros."""
    located = {info["ch_names"][row]: info["chs"][row]["loc"][:3] for row in rows}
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
