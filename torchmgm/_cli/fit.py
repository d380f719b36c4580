"""``torchmgm fit``."""

import inspect
from pathlib import Path
from typing import Any

from torchmgm._cli import exports
from torchmgm._cli.folder import OutputFolder
from torchmgm._estimate.fitting import fit
from torchmgm._estimate.settings import Settings
from torchmgm._readers.loading import load


def run(source: str, out: Path, overwrite: bool = False, **options: Any) -> None:
    reading = {name: options.pop(name) for name in inspect.signature(load).parameters if name in options}
    Settings(**options)  # a mistyped option should not wait for a large file
    folder = OutputFolder(out.expanduser(), exports.FILE_NAMES, overwrite)
    folder.check_spares(Path(source).expanduser())
    with folder.staging() as staging:
        result = fit(load(source, **reading), **options)
        exports.write_all(result, staging)
        written = sorted(file.name for file in staging.iterdir())
    print(result)
    print(f"Wrote to {out}: {', '.join(written)}")
