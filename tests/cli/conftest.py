import contextlib

import pytest

from torchmgm._cli import exports


@pytest.fixture
def no_pictures(monkeypatch):
    """They take most of a command's time."""
    monkeypatch.setattr(exports, "titled_axes", lambda *_: contextlib.nullcontext())
    for name in ("heatmap", "_write_picture"):
        monkeypatch.setattr(exports, name, lambda *_: None)
    monkeypatch.setattr(exports, "suitable_drawing", lambda *_, **__: lambda *_: None)
