"""Threads for the compiled solvers.

The kernels release the GIL and run side by side. numba's own pools are not used: they abort after a
fork or under concurrent calls, and ignore torch's thread count.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_TEAM_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_known_pid = os.getpid()


def recover_from_fork() -> None:
    """In a forked child, drop torch to one thread: its OpenMP pool would wait for threads that are gone."""
    global _known_pid
    if os.getpid() != _known_pid:
        import torch

        torch.set_num_threads(1)
        _known_pid = os.getpid()


def map_threads(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], threads: int, on_done: Callable[[], object]
) -> list[Outcome]:
    """Run ``work`` on each task. The calling thread joins in, so Ctrl-C lands between two tasks."""
    outcomes: dict[int, Outcome] = {}
    failures: list[BaseException] = []
    waiting = iter(range(len(tasks)))

    def drain(_: object = None) -> None:
        try:
            while not failures and (index := next(waiting, None)) is not None:
                outcomes[index] = work(tasks[index])
                on_done()
        except BaseException as failure:
            failures.append(failure)

    _run_team(drain, min(threads, len(tasks)))
    if failures:
        raise failures[0]
    return [outcomes[index] for index in range(len(tasks))]


def _run_team(function: Callable[..., None], size: int) -> None:
    """Run ``function`` on ``size`` threads at once, this one among them.

    torch's workers spin for some milliseconds after each operation and would starve new threads, so
    the team is borrowed from them where that is possible.
    """
    if size > 1 and (parallel := _torch_openmp()) is not None:
        parallel(_TEAM_FUNCTION(function), None, size, 0)
        return
    others = [threading.Thread(target=function) for _ in range(size - 1)]
    for thread in others:
        thread.start()
    function()
    for thread in others:
        thread.join()


@functools.cache
def _torch_openmp() -> Any:
    """``GOMP_parallel``, the stable entry point of the OpenMP runtime that torch loaded, if it has one."""
    import torch

    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = (_TEAM_FUNCTION, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return parallel
