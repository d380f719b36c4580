"""A progress bar that costs nothing, and shows nothing, on short work."""

import os
import time
from typing import Any, Self

_DELAY_SECONDS = 2.0


class Progress:
    """Count finished pieces of work. The bar shows in terminals and notebooks, unless ``TQDM_DISABLE=1``."""

    def __init__(self, title: str, total: int) -> None:
        self._title, self._total = title, total
        self._done = 0
        self._show_at = time.monotonic() + _DELAY_SECONDS
        self._bar: Any = None

    def advance(self) -> None:
        self._done += 1
        if self._bar is not None:
            self._bar.update(self._done - self._bar.n)
        elif time.monotonic() >= self._show_at:
            self._show_at = float("inf")  # solver threads call this too, and only one may open the bar
            from tqdm.auto import tqdm

            hidden = bool(os.environ.get("TQDM_DISABLE")) or None  # None hides it in a file or a pipe
            self._bar = tqdm(desc=self._title, total=self._total, initial=self._done, leave=False, disable=hidden)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
