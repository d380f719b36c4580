"""Where the benchmarks and the studies find the real recordings."""

import os
from pathlib import Path

import numpy as np


def data_path(relative: str) -> Path:
    if not os.environ.get("TORCHMGM_DATA"):
        raise SystemExit(f"set TORCHMGM_DATA to the folder that holds {relative}")
    return Path(os.environ["TORCHMGM_DATA"]) / relative


def uci_archive() -> Path:
    return data_path("uci/smni_eeg_data.tar.gz")


def paper_eeg() -> np.ndarray:
    import torchmgm

    return torchmgm.load(uci_archive(), "co2c0000337", "S1 obj").data.numpy()
