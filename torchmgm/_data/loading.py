"""From whatever the user has to :class:`Trials`."""

from pathlib import Path
from typing import Any

from torchmgm._data.archives import walk
from torchmgm._data.options import Options, parse_names, parse_window
from torchmgm._data.pool import Pool
from torchmgm._data.trials import Trials
from torchmgm._data.uci import is_uci_trial, read_uci_trial


def load(
    source: Any, subject: Any = None, condition: Any = None, *, channels: Any = None, window: Any = None
) -> Trials:
    """Read UCI trials."""
    options = Options(
        subject=parse_names("subject", subject),
        condition=parse_names("condition", condition),
        channels=parse_names("channels", channels),
        window=parse_window(window),
    )
    pool = Pool(str(source), options)
    for member in walk(Path(source)):
        if is_uci_trial(member):
            read_uci_trial(member, pool)
    return pool.stack()


def as_trials(x: Any) -> Trials:
    """Trials from the data that ``fit`` takes."""
    return x if isinstance(x, Trials) else Trials(x)
