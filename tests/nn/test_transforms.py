"""``torch.func`` and forward mode, against finite differences and plain loops."""

import itertools

import pytest
import torch
from torch import func

import torchmgm
from torchmgm.nn import GraphLayer, NodewiseRegression


@pytest.fixture
def x():
    return torchmgm.simulate(3, 4, 9, variances="homogeneous").data


@pytest.fixture(params=[False, True], ids=["batch", "per sample"])
def layer(request):
    return GraphLayer(per_sample=request.param)


def slope(function, at, direction):
    return (function(at + 1e-6 * direction) - function(at - 1e-6 * direction)) / 2e-6


def test_first_derivatives_in_every_mode(layer, x):
    expected = torch.stack([slope(layer, x, unit.view_as(x)) for unit in torch.eye(x.numel(), dtype=x.dtype)], -1)
    assert expected.any()
    for jacobian in (func.jacfwd, func.jacrev):
        torch.testing.assert_close(jacobian(layer)(x).flatten(-3), expected)
    torch.testing.assert_close(func.jvp(layer, (x,), (x.flip(0),))[1], expected @ x.flip(0).flatten())
    torch.testing.assert_close(func.grad(lambda x: layer(x).sum())(x).flatten(), expected.flatten(0, -2).sum(0))


def test_second_derivatives_in_every_mode(layer, x):
    def loss(point):
        return func.functional_call(layer, {"log_lam": point[0]}, x * point[1:].exp()[0] + x.flip(1) * point[2]).sum()

    at = torch.tensor([-2.3, 0.1, 0.2], dtype=x.dtype)
    expected = torch.stack([slope(func.grad(loss), at, unit) for unit in torch.eye(3, dtype=x.dtype)])
    assert expected.abs().min() > 1e-3
    for outer, inner in itertools.product((func.jacfwd, func.jacrev), repeat=2):
        torch.testing.assert_close(outer(inner(loss))(at), expected)
    assert torch.autograd.gradcheck(layer, x.requires_grad_(), check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, x, fast_mode=True)


def test_vmap_over_inputs_and_penalties_equals_a_loop(layer, x):
    def loss(log_lam, x):
        return func.functional_call(layer, {"log_lam": log_lam}, x).square().sum()

    both = func.grad_and_value(loss, (0, 1))
    log_lams, inputs = torch.tensor([-3.0, -2.0], dtype=x.dtype), torch.stack([x, x.square()])
    for axes in ((0, 0), (None, 0), (0, None)):
        arguments = [each if axis == 0 else each[0] for each, axis in zip((log_lams, inputs), axes, strict=True)]
        found = func.vmap(both, axes)(*arguments)
        for i in range(2):
            gradients, value = both(log_lams[i if axes[0] == 0 else 0], inputs[i if axes[1] == 0 else 0])
            torch.testing.assert_close([each[i] for each in (*found[0], found[1])], [*gradients, value])


def test_transforms_leave_the_running_gram_matrix_alone(x):
    layer, regression = GraphLayer(), NodewiseRegression(4, dtype=x.dtype)
    expected, _ = layer(x), regression.loss(x)
    func.vmap(func.grad(lambda x: layer(x).sum() + regression.loss(x)))(torch.stack([x.square(), x.exp()]))
    assert layer.eval()(x).equal(expected)
    assert regression.state_dict()["_gram.batches"] == 1


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_derivatives_survive_compile_and_export(x):
    layer = GraphLayer(per_sample=True)

    def tangent(x):
        return func.jvp(layer, (x,), (x.flip(0),))[1]

    torch.testing.assert_close(torch.compile(tangent, backend="aot_eager")(x), slope(layer, x, x.flip(0)))
    exported = torch.export.export(layer, (x,)).module()
    x.requires_grad_()
    torch.testing.assert_close(*(torch.autograd.grad(each(x).sum(), x) for each in (exported, layer)))
