import numpy as np
import pytest
import torch

import torchmgm
from tests import reference
from torchmgm import DataWarning
from torchmgm._moments.passes import Passes, measure
from torchmgm._moments.plan import Plan


def moments_of(x, whiten=False, scale="standardize"):
    return measure(x, Plan(tuple(x.shape[1:]), tuple(range(x.ndim - 1)), scale, whiten))


@pytest.mark.parametrize("scale", ["standardize", "center", "none"])
@pytest.mark.parametrize("seed", range(5))
def test_any_batching_gives_numpys_gram_matrices(tensor3, scale, seed):
    rng, passes = np.random.default_rng(seed), Passes(Plan((5, 6, 4), (0, 1, 2), scale, False))
    while not passes.complete:
        for batch in tensor3[rng.permutation(15)].tensor_split(sorted(rng.integers(0, 16, 5).tolist())):
            passes.update(batch)
        passes.finish_pass()
    for mode in range(3):
        np.testing.assert_allclose(passes.moments.grams[mode], reference.gram(tensor3, mode, scale), atol=1e-12)


@pytest.mark.parametrize("whiten", [False, True])
def test_effective_size_predicts_the_spread_of_null_correlations(whiten):
    scores = []
    for seed in range(30):
        moments = moments_of(torchmgm.simulate(20, 20, 40, "empty", "ar1", seed=seed).data, whiten)
        scores += (moments.grams[0][torch.ones(20, 20).triu(1) > 0] * moments.effective_sizes[0] ** 0.5).tolist()
    assert np.std(scores) == pytest.approx(1, abs=0.04)


def test_effective_size_follows_the_closed_form_for_ar1_columns():
    data = torchmgm.simulate(40, 30, 50, "band", "ar1")
    covariance = data.true_precision("col").inverse()
    inflation = 50 * covariance.square().sum() / covariance.trace() ** 2
    assert moments_of(data.data).effective_sizes[0] == pytest.approx(39 * 50 / inflation.item(), rel=0.06)


def test_whitening_recovers_what_correlated_columns_hide():
    data = torchmgm.simulate(20, 50, 50, "band", "ar1")
    plain, whitened = (
        torchmgm.metrics.partial_auc(*torchmgm.metrics.roc(torchmgm.path(data, whiten=whiten), data.true_adjacency()))
        for whiten in (False, True)
    )
    assert plain < 0.55
    assert whitened > 0.82


@pytest.mark.filterwarnings("ignore::torchmgm.DataWarning")
@pytest.mark.parametrize("case", ["low-pass", "q > np"])
def test_whitening_holds_when_the_other_modes_covariance_is_singular(case):
    n, q = (20, 96) if case == "low-pass" else (4, 300)
    data = torchmgm.simulate(n, 20, q, "band", "ar1")
    x = torch.fft.irfft(torch.fft.rfft(data.data)[..., :12], q) if case == "low-pass" else data.data
    plain, whitened = (
        torchmgm.metrics.partial_auc(*torchmgm.metrics.roc(torchmgm.path(x, whiten=whiten), data.true_adjacency()))
        for whiten in (False, True)
    )
    assert whitened > plain + 0.1


def test_whitening_a_tensor_keeps_each_modes_correlations(tensor3):
    plain, whitened = moments_of(tensor3), moments_of(tensor3, whiten=True)
    for mode, size in enumerate((5, 6, 4)):
        mixing = torch.eye(size) + 0.6 * torch.eye(size).roll(1, 0)
        torch.testing.assert_close(whitened.grams[mode], (mixing @ mixing.T).double() / 1.36, atol=0.15, rtol=0)
        assert whitened.effective_sizes[mode] > 1.5 * plain.effective_sizes[mode]


@pytest.mark.parametrize(
    "options",
    [
        {"lam": 0.01},
        {"lam": 0.01, "scale": "none"},
        {"fdr": 0.5},
        {},
        {"method": "gemini", "lam": 0.05},
        {"method": "flipflop", "lam": 0.05},
    ],
)
def test_constant_channels_are_named_and_left_without_edges(x, options):
    x[:, 2], x[:, 5] = 0.1, 1e6 / 3
    with pytest.warns(DataWarning, match="without edges: row C, F"):
        result = torchmgm.fit(torchmgm.Trials(x, [list("ABCDEFGH")]), **options)
    graph = result.graph(rule="or")
    assert graph.degree["C"] == graph.degree["F"] == 0 < graph.size()
    assert all(
        part(mode).isfinite().all() for mode in (0, 1) for part in (result.coef, result.precision, result.pvalues)
    )


def test_a_constant_cell_is_named(x):
    x[:, 1, 4] = 7.0
    with pytest.warns(DataWarning, match=r"cells \(row 1, col 4\)"):
        assert torchmgm.fit(x, 0.1).coef().isfinite().all()


def test_the_real_flat_electrode_is_named(data_dir):
    trials = torchmgm.load(data_dir / "uci_odd", subject="co2a0000368")
    with pytest.warns(DataWarning, match="without edges: row CZ"):
        assert torchmgm.fit(trials, 0.05).graph(rule="or").degree["CZ"] == 0


@pytest.mark.parametrize("options", [{"lam": 0.1}, {"lam": 0.1, "whiten": True}, {"lam": 0.1, "scale": "center"}])
def test_an_average_reference_is_reported_with_its_rank(x, options):
    with pytest.warns(DataWarning, match=r"row nodes are linearly dependent \(rank 7 of 8\)") as caught:
        result = torchmgm.fit((x - x.mean(1, keepdim=True)).float(), **options)
    assert result.coef().isfinite().all()
    assert caught[0].filename == __file__


def test_repeated_samples_are_named(x):
    x[7] = x[2]
    with pytest.warns(DataWarning, match="exactly repeated.*2 = 7"):
        torchmgm.fit(x, 0.1)


@pytest.mark.filterwarnings("error")
def test_ordinary_data_raise_no_warning(eeg):
    assert torchmgm.fit(eeg, 0.1).adjacency().any()
    assert torchmgm.fit(eeg).adjacency().any()
