import numpy as np
import pandas as pd
import pytest

import torchmgm
from tests.groups.people import driven, edges
from torchmgm._cli import main

ALPHA, BETA = ({"band": band, "sfreq": 100} for band in ("alpha", (25, 40)))
COUPLED, FREE = driven(2, 7, 1.0), driven(1, 7, 0.0)


@pytest.mark.parametrize("lagged", [False, True])
def test_a_group_shares_the_edge_with_its_subjects_coherence_and_phase(lagged):
    group = torchmgm.fit_group(list(COUPLED), lagged=lagged, **ALPHA)
    assert edges(group) == edges(group[0]) == {(0, 1)}
    own = pd.DataFrame(result.graph().edges[0, 1] for result in group.subjects.values())
    for name in ("coherence", "phase"):
        assert group.graph().edges[0, 1][name] == pytest.approx(own[name].mean(), abs=0.03)


@pytest.mark.parametrize("unit", [list, np.asarray])
def test_a_difference_shows_in_its_own_band_alone(unit):
    a, b = unit(COUPLED), unit(FREE)
    found = torchmgm.compare(a, b, correction="max", permutations=499, **ALPHA)
    assert edges(found) == {(0, 1)}
    assert found.effect()[0, 1] == pytest.approx(0.5, abs=0.07)
    assert not edges(torchmgm.compare(a, b, correction="max", permutations=499, **BETA))


def test_features_of_a_band():
    features = pytest.importorskip("torchmgm.sklearn").GraphFeatures(**ALPHA).fit_transform(COUPLED[:3])
    assert features[:, 0].min() > 0.4 > features[:, 1:].max()


@pytest.mark.filterwarnings("ignore::torchmgm.SelectionWarning")
def test_the_command_line_writes_each_band_and_draws_them_together(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", COUPLED)
    assert main("fit x.npy --band alpha,25-40 --sfreq 100 --lagged --fdr 0.001 --out .".split()) == 0  # noqa: SIM905
    alpha, beta = (pd.read_csv(f"row_{band}_edges.csv") for band in ("alpha", "25-40Hz"))
    assert (alpha.target.tolist(), len(beta)) == ([1], 0)
    assert alpha.phase[0] == pytest.approx(np.pi / 2, abs=0.2)
    assert (tmp_path / "row_bands.png").stat().st_size > 10_000
