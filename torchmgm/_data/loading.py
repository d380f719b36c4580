"""From whatever the user has to :class:`Trials`."""

from typing import Any

from torchmgm._data.trials import Trials


def as_trials(x: Any) -> Trials:
    """Trials from the data that ``fit`` takes."""
    return x if isinstance(x, Trials) else Trials(x)
