"""The opt-in download of the UCI EEG Database's small set."""

import hashlib
import http.client
import urllib.request
from collections.abc import Iterator
from pathlib import Path

from tqdm.auto import tqdm

from torchmgm._base.caches import user_cache
from torchmgm._base.files import atomic_write

UCI_URL = "https://archive.ics.uci.edu/ml/machine-learning-databases/eeg-mld/smni_eeg_data.tar.gz"
UCI_SHA256 = "6dcd345d6afcb64f939558c7c72887fe0f4b93c0f0580f6e9a96a1046b265c28"


def default_cache() -> Path:
    """Where the small set is kept unless the user names a file."""
    return user_cache() / "smni_eeg_data.tar.gz"


def download_uci(target: Path, *, url: str = UCI_URL, sha256: str = UCI_SHA256, timeout: float = 30.0) -> Path:
    """Fetch the archive to ``target``, unless it is there already. Another file is never overwritten."""
    if target.exists():
        with target.open("rb") as existing:
            if hashlib.file_digest(existing, "sha256").hexdigest() == sha256:
                return target
        raise FileExistsError(f"{target} exists, but its checksum is not that of {url}; move or delete it")
    target.parent.mkdir(parents=True, exist_ok=True)
    digest = hashlib.sha256()
    with atomic_write(target) as file:
        for chunk in _fetch(url, timeout, label=target.name):
            digest.update(chunk)
            file.write(chunk)
        if digest.hexdigest() != sha256:
            raise OSError(
                f"the {file.tell():,} bytes from {url} have checksum {digest.hexdigest()}, not {sha256}: "
                "the download was cut short or the file has changed, so it was not kept"
            )
    return target


def _fetch(url: str, timeout: float, label: str) -> Iterator[bytes]:
    try:
        with (
            urllib.request.urlopen(url, timeout=timeout) as response,
            tqdm(desc=label, total=getattr(response, "length", None), unit="B", unit_scale=True) as progress,
        ):
            while chunk := response.read(2**16):
                progress.update(len(chunk))
                yield chunk
    except (OSError, http.client.HTTPException) as error:
        raise OSError(f"could not download {url} ({error}); fetch it yourself and pass its path") from error
