import numpy as np
import pytest
import torch

from torchmgm import simulate


def test_samples_have_the_kronecker_covariance():
    data = simulate(100_000, 4, 3, "band", "ar1", col_rho=0.5)
    row, col = (data.true_precision(mode).inverse() for mode in ("row", "col"))
    np.testing.assert_allclose(np.cov(data.data.flatten(1).T), np.kron(row, col), atol=0.02)
    np.testing.assert_allclose(col[0], [1, 0.5, 0.25])


def test_the_papers_structures():
    data = simulate(1, 20, 20, "band", "hub", variances="homogeneous")
    assert data.true_precision("row")[2, :6].tolist() == [0.3, 0.6, 1, 0.6, 0.3, 0]
    assert data.true_adjacency("col").sum(1).tolist() == [9, *[1] * 9] * 2
    assert data.true_precision("col")[0, :2].tolist() == pytest.approx([1 + 0.05 + 0.2, 0.4])  # λ_min is 1 − 3 × 0.4
    random = simulate(1, 400, 1, "random").true_adjacency()
    assert random.sum() / (400 * 399) == pytest.approx(5 / 400, rel=0.1)


def test_heterogeneous_variances_scale_the_diagonal_alone():
    precision = simulate(1, 200, 1).true_precision()
    assert 1 <= precision.diagonal().min() < 1.2 < 4.8 < precision.diagonal().max() <= 5
    assert (precision.diagonal(1) == 0.6).all()


def test_a_strong_band_is_never_sampled_while_indefinite():
    with pytest.raises(ValueError, match=r"row_rho=0\.8 is not positive definite"):
        simulate(row_rho=0.8, variances="homogeneous")
    assert all(
        torch.linalg.eigvalsh(simulate(1, 50, 1, row_rho=0.8, seed=s).true_precision())[0] > 0 for s in range(50)
    )


def test_the_seed_decides_the_draw():
    assert torch.equal(simulate(seed=1).data, simulate(seed=1).data)
    assert not torch.equal(simulate(seed=1).data, simulate(seed=2).data)


def test_the_users_own_precision():
    own = [[2.0, -1.0], [-1.0, 2.0]]
    assert simulate(3, 2, 4, row=own).true_precision().tolist() == own
    for bad, message in (
        ([[1, 2], [2, 1]], "positive definite"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        (np.eye(3), "shape"),
    ):
        with pytest.raises(ValueError, match=message):
            simulate(3, 2, 4, row=bad)
