import pytest

from torchmgm.callbacks import _support


@pytest.fixture
def drawn(monkeypatch):
    """The lines of the last picture that SupportPathLogger drew with each function."""
    pictures = {}

    def spy_on(name):
        draw = getattr(_support, name)

        def spy(first, *arguments, **options):
            ax = draw(first, *arguments, **options)
            pictures["steps" if isinstance(first, dict) else name] = list(ax.lines)
            return ax

        monkeypatch.setattr(_support, name, spy)

    for name in ("support_path", "roc", "traces"):
        spy_on(name)
    return pictures
