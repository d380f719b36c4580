"""Where compiled kernels are cached, tried on a small module of the test's own."""

import importlib
import sys

import numba
import pytest

INNER = "from torchmgm._base.kernels import helper\n@helper\ndef inner(): return {}\n"
OUTER = "from torchmgm._base.kernels import kernel\nfrom inner import inner\n@kernel\ndef outer(): return inner()\n"


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "site").mkdir()
    (tmp_path / "site/outer.py").write_text(OUTER)
    monkeypatch.syspath_prepend(tmp_path / "site")

    def forget():
        for name in ("inner", "outer"):
            sys.modules.pop(name, None)

    def load(value):
        forget()
        (tmp_path / "site/inner.py").write_text(INNER.format(value))
        importlib.invalidate_caches()
        return importlib.import_module("outer").outer

    yield load
    forget()


def test_the_cache_is_outside_the_package_and_follows_inlined_code(install, tmp_path):
    assert install(1)() == 1
    again = install(1)
    assert (again(), len(again.stats.cache_hits)) == (1, 1)
    assert install(22)() == 22
    assert {file.name for file in (tmp_path / "site").iterdir()} == {"inner.py", "outer.py"}
    assert not numba.config.CACHE_DIR


def test_with_nowhere_to_cache_kernels_still_run(install, tmp_path):
    (tmp_path / "cache").touch()
    (tmp_path / "site/__pycache__").touch()
    assert install(3)() == 3


def test_numbas_own_setting_is_obeyed(install, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "chosen"))
    install(1)()
    assert any((tmp_path / "chosen").rglob("*.nbc"))
    assert not (tmp_path / "cache").exists()
