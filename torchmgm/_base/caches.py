"""Where the library keeps what it can make again."""

import os
from pathlib import Path


def user_cache() -> Path:
    root = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if not root.is_absolute():  # the XDG specification says to ignore a relative path
        root = Path.home() / ".cache"
    return root / "torchmgm"
