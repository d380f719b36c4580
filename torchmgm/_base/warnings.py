"""The library's warning classes, the one way to raise them, and ways to hold warnings back that threads can share.

``warnings.catch_warnings`` swaps the whole process's state, so two threads that overlap in it leave that changed.
"""

import inspect
import os
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class DataWarning(UserWarning):
    """Something about the data changes what the graph means."""


class ConvergenceWarning(UserWarning):
    """A solver stopped short of its tolerance, so the graph may be wrong."""


class SelectionWarning(UserWarning):
    """The search for a penalty did not find what was asked for."""


class Remark(UserWarning):
    """Kept with a result's warnings, for its report, but never raised: it tells of something that was asked for."""


class Notice(NamedTuple):
    """A warning that was held back. ``warn(*notice)`` gives it."""

    message: str
    category: type[Warning]


def _give(notice: Notice) -> None:
    if notice.category is Remark:
        return
    level = outermost = 1
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_filename.startswith(_PACKAGE):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(*notice, stacklevel=outermost + 1)


_receiver: ContextVar[Callable[[Notice], None]] = ContextVar("receiver", default=_give)
_intercepting = threading.RLock()


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the caller's own line, however deep in the package the cause was found."""
    _receiver.get()(Notice(message, category))


@contextmanager
def collected() -> Iterator[list[Notice]]:
    """Hold back the library's own warnings, for this thread's work only."""
    notices: list[Notice] = []
    token = _receiver.set(notices.append)
    try:
        yield notices
    finally:
        _receiver.reset(token)


@contextmanager
def recorded() -> Iterator[list[Notice]]:
    """Note the library's own warnings as they pass, whatever the user's filters then do with them."""
    notices: list[Notice] = []
    pass_on = _receiver.get()

    def note(notice: Notice) -> None:
        notices.append(notice)
        pass_on(notice)

    token = _receiver.set(note)
    try:
        yield notices
    finally:
        _receiver.reset(token)


@contextmanager
def ignoring(opening: str) -> Iterator[None]:
    """Hide warnings that open with this pattern. One filter is added and removed, and no other is touched."""
    filters: Any = warnings.filters
    filters.insert(0, own := ("ignore", re.compile(opening), Warning, None, 0))
    try:
        yield
    finally:
        with suppress(ValueError):  # the user has reset them meanwhile
            filters.remove(own)


@contextmanager
def intercepted() -> Iterator[list[Notice]]:
    """Hold back other libraries' warnings in this thread. Threads take turns, and the others' warnings are shown."""
    notices: list[Notice] = []
    thread = threading.get_ident()
    with _intercepting, warnings.catch_warnings():
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if threading.get_ident() == thread:
                notices.append(Notice(str(message), category))
            else:
                show(message, category, *where, **more)

        warnings.simplefilter("always")
        warnings.showwarning = keep
        yield notices
