"""Which rows are nodes."""

import re

from torchmgm._base.validation import shorten
from torchmgm._base.warnings import warn
from torchmgm._readers.assembly.blocks import Block, Indices

_BRAIN_KINDS = {"eeg", "csd", "mag", "grad", "seeg", "ecog", "dbs", "hbo", "hbr"}
# EDF, BrainVision and EEGLAB files often call every channel EEG, so that only its name tells.
_AUXILIARY_NAME = re.compile(
    r"[hvlr]?(eog|ecg|ekg|emg)|(sti|stim|status|trig|trigger|marker|event|resp|temp)(?![a-z])", re.IGNORECASE
)


def choose_nodes(block: Block) -> Indices:
    """The rows that are neither bad nor auxiliary."""
    if not block.kinds:
        return range(len(block.rows))
    names, place = block.rows, block.place
    kinds = [block.kinds[name] for name in names]
    has_brain = not _BRAIN_KINDS.isdisjoint(kinds)
    reasons = {}
    for name, kind in zip(names, kinds, strict=True):
        if kind == "bad":
            reasons[name] = "bad"
        elif kind not in _BRAIN_KINDS and (has_brain or kind in ("stim", "eog", "ecg")):
            reasons[name] = kind
        elif has_brain and _AUXILIARY_NAME.match(str(name)):
            reasons[name] = "by its name"
    listing = shorten((f"{name} ({reason})" for name, reason in reasons.items()), 20)
    if len(reasons) == len(names):
        raise ValueError(f"every channel of {place} is bad or auxiliary: {listing}; pick some with channels=")
    if reasons:
        warn(f"{place}: left out {listing}; pass channels= to choose yourself")
    return [row for row, name in enumerate(names) if name not in reasons]
