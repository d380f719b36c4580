"""What the default makes of effects that are merely non-zero, and the shrunk partial correlations."""

import numpy as np
import pytest
import torch

import torchmgm
from torchmgm import fit, metrics

CHAIN = np.eye(20, k=1) + np.eye(20, k=-1)


def noisy_chain(n):
    """Measurement noise gives nodes two steps apart a small partial correlation."""
    precision = np.linalg.inv(np.linalg.inv(np.eye(20) - 0.4 * CHAIN) + 0.3 * np.eye(20))
    return torchmgm.simulate(n, 20, 30, (precision + precision.T) / 2, "empty", variances="homogeneous")


@pytest.mark.filterwarnings("ignore::torchmgm.SelectionWarning")
def test_the_default_settles_where_a_test_against_zero_keeps_growing():
    for n in (100, 2000):
        assert metrics.f1(fit(noisy_chain(n), modes="row").adjacency(), CHAIN) > 0.97
    assert fit(noisy_chain(2000), fdr=0.1, modes="row").adjacency().diagonal(2).all()


def test_weaker_edges_of_the_other_sign_stay_if_they_are_common():
    innovations = np.eye(30) - 1.2 * np.eye(30, k=-1) + 0.6 * np.eye(30, k=-2)
    data = torchmgm.simulate(200, 30, 30, innovations.T @ innovations, "empty")
    assert metrics.f1(fit(data, modes="row").adjacency(), data.true_adjacency()) > 0.97


def test_partial_correlations_beat_the_plain_ones_and_reach_the_truth():
    errors = []
    for n in (10, 1000):
        data = torchmgm.simulate(n, 20, 20, np.eye(20) - 0.3 * CHAIN, "empty", variances="homogeneous")
        estimate = fit(data, modes="row").partial_correlations()
        torch.testing.assert_close(estimate, estimate.T, atol=0, rtol=0)
        plain = np.linalg.inv(np.cov(data.data.transpose(0, 1).flatten(1)))
        plain = 2 * np.eye(20) - plain / np.sqrt(np.outer(plain.diagonal(), plain.diagonal()))
        errors.append([np.linalg.norm(np.asarray(each) - np.eye(20) - 0.3 * CHAIN) for each in (estimate, plain)])
    assert errors[0][0] < 0.7 * errors[0][1]
    assert errors[1][0] < errors[1][1] < 0.2
