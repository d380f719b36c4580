import copy

import numpy as np
import pytest
import torch
from torch import nn

import torchmgm
from tests import reference
from torchmgm.nn import NodewiseRegression
from torchmgm.optim import ProximalGradient


def train(layer, optimizer, x, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        optimizer.step(lambda: layer.loss(x).backward())


@pytest.mark.parametrize(("accelerate", "steps"), [(False, 1500), (True, 150)])
def test_full_batches_reach_scikit_learns_lasso(x, accelerate, steps):
    layer = NodewiseRegression(8, dtype=torch.float64)
    train(layer, ProximalGradient(layer.parameters(), layer.step_size, 0.1, accelerate=accelerate), x, steps)
    expected = reference.lasso_coef(x, 0.1)
    np.testing.assert_allclose(layer.weight.detach(), expected, atol=1e-6)
    np.testing.assert_array_equal(layer.weight.detach() == 0, expected == 0)


def test_the_loss_and_its_gradients_are_those_of_the_squared_residuals(x):
    layer = NodewiseRegression(6, mode="col", scale="none", dtype=torch.float64)
    nn.init.normal_(layer.weight, generator=torch.Generator().manual_seed(0))
    x.requires_grad_()
    ours, plain = layer.loss(x), (x - layer(x)).square().mean((0, 1)).sum() / 2
    torch.testing.assert_close(ours, plain)
    torch.testing.assert_close(*(torch.autograd.grad(loss, (x, layer.weight)) for loss in (ours, plain)))
    torch.testing.assert_close(layer.eval().loss(x), plain)


def test_the_diagonal_stays_zero_under_any_optimiser(x):
    layer = NodewiseRegression(8)
    train(layer, torch.optim.AdamW(layer.parameters(), lr=0.1), x.float(), 10)
    assert layer.weight.count_nonzero() == 56
    assert not layer.weight.diagonal().any()
    assert [name for name, _ in layer.named_parameters()] == ["weight"]


def test_beside_adam_it_follows_features_that_change():
    torch.manual_seed(0)
    draws = [torchmgm.simulate(640, 10, 12, row, "empty", variances="homogeneous") for row in ("hub", "ar1")]
    encoder, layer = nn.Linear(12, 12), NodewiseRegression(10)
    adam = torch.optim.Adam(encoder.parameters(), lr=1e-3)
    proximal = ProximalGradient(layer.parameters(), layer.step_size, lam=0.15)
    for data in draws:
        for batch in data.data.float().split(32) * 25:
            features = encoder(batch)
            loss = (features - batch).square().mean() + layer.loss(features)
            adam.zero_grad(), proximal.zero_grad()
            loss.backward()
            adam.step(), proximal.step()
        assert torchmgm.metrics.f1(layer.adjacency(), data.true_adjacency()) > 0.9


def test_a_step_is_a_soft_threshold_with_each_groups_options():
    first, second, unused = (nn.Parameter(torch.tensor([1.0, -1.0, 0.1])) for _ in range(3))
    optimizer = ProximalGradient(
        [{"params": [first, unused]}, {"params": [second], "lam": 0, "lr": lambda: 0.25}], lr=0.5, lam=0.4
    )
    first.grad = second.grad = torch.tensor([1.0, 0.0, 0.0])
    optimizer.step()
    assert isinstance(optimizer, torch.optim.Optimizer)
    expected = torch.tensor([[0.3, -0.8, 0], [0.75, -1, 0.1], [1, -1, 0.1]])
    torch.testing.assert_close(torch.stack([first, second, unused]), expected)


def test_the_optimiser_resumes_with_its_momentum(x):
    def fresh():
        layer = NodewiseRegression(8, dtype=torch.float64)
        return layer, ProximalGradient(layer.parameters(), layer.step_size, 0.1, accelerate=True)

    whole, resumed = fresh(), fresh()
    train(*whole, x, 5)
    for source, target in zip(whole, resumed, strict=True):
        target.load_state_dict(copy.deepcopy(source.state_dict()))
    copied = copy.deepcopy(whole)
    for pair in (whole, resumed, copied):
        train(*pair, x, 5)
    assert torch.equal(whole[0].weight, resumed[0].weight)
    assert torch.equal(whole[0].weight, copied[0].weight)


def test_bad_arguments(x):
    layer = NodewiseRegression(5)
    with pytest.raises(ValueError, match="expected 5 nodes on axis 1"):
        layer.loss(x)
    with pytest.raises(RuntimeError, match="step size is not known"):
        layer.step_size()
    with pytest.raises(ValueError, match="lam must be non-negative"):
        ProximalGradient(layer.parameters(), 0.1, -1)
    with pytest.raises(ValueError, match="lr must be positive"):
        ProximalGradient([{"params": layer.parameters(), "lr": 0}], 0.1)
