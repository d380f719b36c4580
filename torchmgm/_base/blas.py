"""Keeping numpy's own threads out of small work. They spin after each call, and starve torch's."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_lock, _users, _limit = threading.Lock(), 0, contextlib.ExitStack()


@contextlib.contextmanager
def one_blas_thread(small: bool) -> Iterator[None]:
    """The limit is the whole process's, so the last of several threads to leave lifts it."""
    global _users
    if not small:
        yield
        return
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@functools.cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")
