import math

import numpy as np
import pytest
from sklearn.metrics import f1_score, roc_auc_score

from torchmgm import metrics


def symmetric(values, nodes):
    matrix = np.zeros((nodes, nodes), dtype=np.asarray(values).dtype)
    matrix[np.triu_indices(nodes, 1)] = values
    return matrix + matrix.T


@pytest.mark.parametrize("seed", range(5))
def test_f1_and_partial_auc_match_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    real = rng.random(105) < 0.3
    scores = (real + rng.normal(size=105)).round(1)
    truth, graphs = symmetric(real, 15), [symmetric(scores >= cut, 15) for cut in np.unique(scores)]
    assert metrics.f1(symmetric(scores > 0.5, 15), truth) == pytest.approx(f1_score(real, scores > 0.5))
    # scikit-learn rescales the partial area so that chance is a half.
    least = 0.15**2 / 2
    area = least + (2 * roc_auc_score(real, scores, max_fpr=0.15) - 1) * (0.15 - least)
    assert metrics.partial_auc(*metrics.roc(graphs, truth)) == pytest.approx(area / 0.15)


def test_a_curve_that_stops_short_is_reported():
    with pytest.warns(UserWarning, match=r"stops at a false positive rate of 0\.01"):
        metrics.partial_auc([0, 0.01], [0.2, 0.5])


def test_rates_by_hand():
    assert metrics.recovery(symmetric([1, 1, 0], 3), symmetric([1, 0, 0], 3)) == metrics.Recovery(1, 0.5, 0.5, 2 / 3)
    empty = metrics.recovery(np.eye(3), np.eye(3))
    assert math.isnan(empty.tpr)
    assert (empty.fdp, empty.f1) == (0, 1)


def test_connectivity_by_hand():
    shares = metrics.connectivity(symmetric([1, 0, 1, 0, 0, 0], 4), "aaab")
    assert shares["a", "a"] == shares["a", "b"] == shares["b", "a"] == 1 / 3
    assert math.isnan(shares["b", "b"])


def test_scalp_sides():
    names = ["Fp1", "fc10", "CZ", "nd", "AFF5h", "C3..", 7, "EEG C3-M2"]
    assert "".join(metrics.scalp_side(name)[0] for name in names) == "lrmmllml"


def test_graphs_that_cannot_be_compared():
    with pytest.raises(ValueError, match="3 nodes, but the truth has 4"):
        metrics.f1(np.eye(3), np.eye(4))
    with pytest.raises(ValueError, match="symmetric"):
        metrics.f1(np.tri(3), np.eye(3))
