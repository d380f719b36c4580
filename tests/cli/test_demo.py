import subprocess
import sys

import pytest

from tests.callbacks.runs import Events


def test_the_demo_prints_what_it_logs_and_spares_an_earlier_run(tmp_path):
    earlier = tmp_path / "torchmgm-demo" / "version_0"
    earlier.mkdir(parents=True)
    done = subprocess.run([sys.executable, "-m", "torchmgm", "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert not list(earlier.iterdir())

    events = Events(earlier.with_name("version_1"))
    for mode in ("row", "col"):
        (line,) = (line for line in done.stdout.splitlines() if line.startswith(mode))
        logged = [events.last(f"{mode}/{name}") for name in ("edges_and", "tpr", "fpr", "f1")]
        assert [float(word) for word in line.split()[-4:]] == pytest.approx(logged, abs=1e-3)
        assert logged[-1] > 0.9
