import gc
import os
import signal
from pathlib import Path

import pytest
import torch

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


@pytest.fixture
def x():
    """Twelve matrices of 8 × 6, with strong graphs in both modes."""
    return torchmgm.simulate(12, 8, 6, "band", "ar1", col_rho=0.5, variances="homogeneous", seed=3).data


@pytest.fixture
def tensor3():
    """Samples of three modes, each of them a chain."""
    noise = torch.randn(15, 5, 6, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    for axis in (1, 2, 3):
        noise = noise + 0.6 * noise.roll(1, axis)
    return noise


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def pytest_configure():
    if "PYTEST_XDIST_WORKER" in os.environ:  # workers whose thread pools share cores slow each other badly
        os.environ["OMP_NUM_THREADS"] = "1"
        torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # the libraries' objects live on, and each full collection would walk through them all
