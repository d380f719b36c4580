import numpy as np
import pytest


@pytest.fixture
def write(tmp_path):
    """Write text or bytes, exactly as given, to a file below ``tmp_path``."""

    def write(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def x():
    """Samples whose axes all differ in length."""
    return np.random.default_rng(0).normal(size=(2, 3, 4))
