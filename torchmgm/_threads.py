"""Threads for the compiled solvers.

The kernels release the GIL and run on plain Python threads. numba's own pools abort after a fork or
under concurrent calls, and ignore torch's thread count.
"""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_known_pid = os.getpid()


def recover_from_fork() -> None:
    """In a forked child, drop torch to one thread: its OpenMP pool would wait for threads that are gone."""
    global _known_pid
    if os.getpid() != _known_pid:
        import torch

        torch.set_num_threads(1)
        _known_pid = os.getpid()


@functools.lru_cache(maxsize=1)
def _pool(pid: int, workers: int) -> ThreadPoolExecutor:
    """Keyed by process, since threads do not survive a fork."""
    return ThreadPoolExecutor(workers, thread_name_prefix="torchmgm")


def map_threads(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], threads: int, on_done: Callable[[], object]
) -> list[Outcome]:
    """Run ``work`` on each task. The calling thread joins in, so Ctrl-C lands between two tasks."""
    outcomes: dict[int, Outcome] = {}
    waiting = iter(range(len(tasks)))

    def drain() -> None:
        for index in waiting:
            outcomes[index] = work(tasks[index])
            on_done()

    helpers = [_pool(os.getpid(), threads - 1).submit(drain) for _ in range(min(threads, len(tasks)) - 1)]
    try:
        drain()
    finally:
        for _ in waiting:  # after an interrupt, leave the helpers nothing to start
            pass
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [outcomes[index] for index in range(len(tasks))]
