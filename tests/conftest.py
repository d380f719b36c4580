import os
from pathlib import Path

import pytest

import torchmgm


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("TORCHMGM_DATA")
    if not folder:
        pytest.skip("set TORCHMGM_DATA to the folder of real data (docs/development.md)")
    assert Path(folder).is_dir(), f"TORCHMGM_DATA is not a folder: {folder}"
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def uci_archive(data_dir):
    return data_dir / "uci" / "smni_eeg_data.tar.gz"


@pytest.fixture(scope="session")
def eeg(uci_archive):
    """The paper's ten trials."""
    return torchmgm.load(uci_archive, subject="co2c0000337", condition="S1 obj")
