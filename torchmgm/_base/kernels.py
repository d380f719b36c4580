"""numba's decorators, caching outside the package.

numba would cache beside the source. pip does not remove those files, and the folder that they keep
alive then shadows an editable install.
"""

import hashlib
import inspect
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import is_jitted

from torchmgm._base.caches import user_cache

_CONFIG: Any = numba.config
# Sums may be reordered so that they vectorise; infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile ``function`` at its first call: once, or in each process if there is nowhere to cache it."""
    chosen, folder = _CONFIG.CACHE_DIR, _cache_folder(function)
    _CONFIG.CACHE_DIR = folder
    try:
        return numba.njit(cache=folder is not None, **_OPTIONS, **options)(function)
    finally:
        _CONFIG.CACHE_DIR = chosen


def helper(function: Callable[..., Any]) -> Any:
    """For kernels to inline. It must allocate nothing: counting references would cost more than its work."""
    return kernel(function, _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _cache_folder(function: Callable[..., Any]) -> str | None:
    try:
        folder = Path(_CONFIG.CACHE_DIR or user_cache(), "kernels", _fingerprint(function))
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # no home, or a read-only one
        return None
    return str(folder)


def _fingerprint(function: Callable[..., Any]) -> str:
    """Of its file and those that it may inline from, since numba notices changes only in the first."""
    inlined = [each.py_func for each in function.__globals__.values() if is_jitted(each)]
    files = sorted({inspect.getfile(each) for each in (kernel, function, *inlined)})
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()[:16]
