import numpy as np
import pytest
import torch
from sklearn.covariance import graphical_lasso

import torchmgm
from tests import reference
from torchmgm import SelectionWarning, metrics

LAMS = [0.9, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.005]
quiet = pytest.mark.filterwarnings("ignore::torchmgm.SelectionWarning")


@pytest.mark.parametrize("method", ["ns", "gemini"])
@pytest.mark.parametrize("density", [0.15, 0.10, 0.05])
def test_density_lands_on_the_target_on_the_eeg(eeg, density, method):
    result = torchmgm.fit(eeg, density=density, method=method, modes="row")
    assert abs(reference.edge_count(result.adjacency()) - density * 2016) <= 2
    assert torch.equal(torchmgm.fit(eeg, result.lam(), method=method, modes="row").adjacency(), result.adjacency())


@pytest.mark.parametrize("method", ["ns", "gemini", "flipflop"])
def test_density_by_mode_and_by_the_or_rule(x, method):
    result = torchmgm.fit(x, density=(0.25, 0.4), rule="or", method=method)
    assert [reference.edge_count(result.adjacency(mode)) for mode in (0, 1)] == [7, 6]


def test_a_density_out_of_reach_is_reported():
    with pytest.warns(SelectionWarning, match="asks for 435 row edges, but the nearest"):
        torchmgm.fit(torchmgm.simulate(3, 30, 3), density=1, modes="row")


def brute_force_errors(x, folds, mode, scale):
    """(folds, steps, nodes)"""
    errors = []
    for fold in range(folds.max() + 1):
        train, test = x[folds != fold], x[folds == fold]
        design = reference.stacked(reference.scaled(test, scale, like=train), mode)
        errors.append(
            [((design - design @ coef.T) ** 2).mean(0) for coef in reference.lasso_coefs(train, LAMS, mode, scale)]
        )
    return np.array(errors)


@quiet
@pytest.mark.parametrize("select", ["cv", "cv-1se", "cv-node", "cv-node-1se"])
@pytest.mark.parametrize(("mode", "scale"), [(0, "standardize"), (1, "center")])
def test_cross_validation_matches_brute_force(x, select, mode, scale):
    result = torchmgm.fit(x, select=select, lams=LAMS, folds=4, scale=scale)
    selection = result.selection(mode)
    assert selection.folds.bincount().tolist() == [3, 3, 3, 3]
    errors = brute_force_errors(x, selection.folds, mode, scale)
    if "node" not in select:
        errors = errors.mean(-1, keepdims=True)
    means, spreads = errors.mean(0), errors.std(0, ddof=1) / 2
    np.testing.assert_allclose(selection.scores, means.squeeze(), atol=1e-8)
    np.testing.assert_allclose(selection.errors, spreads.squeeze(), atol=1e-8)

    chosen = []
    for mean, spread in zip(means.T, spreads.T, strict=True):
        limit = mean.min() + ("1se" in select) * spread[mean.argmin()]
        chosen.append(max(lam for lam, error in zip(LAMS, mean, strict=True) if error <= limit))
    np.testing.assert_array_equal(result.lam(mode), np.squeeze(chosen))
    assert reference.kkt_violation(reference.gram(x, mode, scale), result.coef(mode), np.array(chosen)[:, None]) < 1e-10


@quiet
def test_gemini_cross_validates_by_likelihood_on_the_users_folds(x):
    scores = (
        torchmgm.fit(x, select="cv", method="gemini", lams=[0.3, 0.1], folds=list("aaaaaabbbbbb")).selection().scores
    )
    expected = np.zeros(2)
    for train, test in ((x[:6], x[6:]), (x[6:], x[:6])):
        held_out = np.cov(reference.stacked(reference.scaled(test, like=train), 0).T, bias=True)
        held_out += np.outer(*[reference.stacked(reference.scaled(test, like=train), 0).mean(0)] * 2)
        for step, lam in enumerate([0.3, 0.1]):
            precision = graphical_lasso(reference.gram(train), lam, tol=1e-9, enet_tol=1e-11)[1]
            expected[step] += (np.trace(precision @ held_out) - np.linalg.slogdet(precision)[1]) / 16
    np.testing.assert_allclose(scores, expected, atol=1e-5)


@quiet
def test_ebic_matches_least_squares_refits_at_the_effective_size(x):
    result = torchmgm.fit(x, select="ebic", lams=LAMS, gamma=0.25)
    size, design = result._fits[0].effective_size, reference.stacked(reference.scaled(x), 0)
    assert 35 < size < 60  # of 66, since the columns are correlated
    expected = []
    for coef in reference.lasso_coefs(x, LAMS):
        edges = (coef != 0) & (coef.T != 0)
        residuals = [
            column - design[:, row] @ np.linalg.lstsq(design[:, row], column)[0]
            for column, row in zip(design.T, edges, strict=True)
        ]
        expected.append(size / 2 * np.log(np.mean(np.square(residuals), 1)).sum() + edges.sum() / 2 * np.log(size * 8))
    np.testing.assert_allclose(result.selection().scores, expected, atol=1e-6)
    assert result.lam() == LAMS[np.argmin(np.round(expected, 6))]


@quiet
def test_stars_instability_matches_brute_force(x, monkeypatch):
    from torchmgm._estimate.methods import Estimator

    subsets, refitted = [], Estimator.refitted
    monkeypatch.setattr(Estimator, "refitted", lambda self, subset: subsets.append(subset) or refitted(self, subset))
    result = torchmgm.fit(x, select="stars", lams=LAMS, subsamples=6)
    assert [len(subset.unique()) for subset in subsets] == [9] * 6
    coefs = np.array([reference.lasso_coefs(x[subset], LAMS) for subset in subsets])
    shares = ((coefs != 0) & (coefs.swapaxes(2, 3) != 0)).mean(0)
    expected = (2 * shares * (1 - shares)).sum((1, 2)) / 56
    np.testing.assert_allclose(result.selection().scores, expected, atol=1e-12)
    assert result.lam() == LAMS[np.argmax(expected > 0.05) - 1]


@quiet
@pytest.mark.parametrize("method", ["ns", "gemini", "flipflop"])
@pytest.mark.parametrize("select", ["ebic", "stars"])
def test_selection_finds_a_clear_graph(select, method):
    data = torchmgm.simulate(30, 20, 10, "hub", "empty", variances="homogeneous")
    lams = [1.5, 0.8, 0.5, 0.3, 0.2, 0.1, 0.05]
    result = torchmgm.fit(data, select=select, method=method, modes="row", subsamples=5, lams=lams)
    found = metrics.recovery(result.adjacency(), data.true_adjacency())
    assert found.tpr > 0.9 or method != "ns"
    assert found.fpr < 0.5
    assert result.lam() == result.selection().lams[lams.index(result.lam())]


@pytest.mark.parametrize("select", ["cv", "cv-node", "ebic", "stars"])
def test_a_choice_at_the_end_of_the_grid_is_reported(x, select):
    with pytest.warns(SelectionWarning, match="smallest penalty of its grid"):
        torchmgm.fit(x, select=select, lams=[5, 0.3], modes="row", instability=0.5)


def test_too_few_samples_to_resample(x):
    with pytest.raises(ValueError, match="too few samples for StARS"):
        torchmgm.fit(x[:2], select="stars")
    with pytest.raises(ValueError, match="too few samples for cross-validation"):
        torchmgm.fit(x[:3], select="cv", folds=2)
