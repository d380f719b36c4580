"""The library's warning classes, and the one way to raise them."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class DataWarning(UserWarning):
    """Something about the data changes what the graph means."""


class ConvergenceWarning(UserWarning):
    """A solver stopped short of its tolerance, so the graph may be wrong."""


class SelectionWarning(UserWarning):
    """The search for a penalty did not find what was asked for."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the caller's own line, however deep in the package the cause was found."""
    level = outermost = 1
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_filename.startswith(_PACKAGE):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=outermost + 1)
