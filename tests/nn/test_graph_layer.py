import copy
import io

import pytest
import torch
from torch import nn

import torchmgm
from torchmgm.nn import GraphLayer, NodewiseRegression, to_edge_index


def weights_of(result, mode="row", rule="and"):
    coef = result.coef(mode)
    return (coef + coef.T) / 2 * result.adjacency(mode, rule)


@pytest.mark.parametrize("rule", ["and", "or"])
@pytest.mark.parametrize(("mode", "scale"), [("row", "standardize"), ("col", "center"), (2, "none")])
def test_the_batch_graph_equals_fit(tensor3, mode, scale, rule):
    expected = weights_of(torchmgm.fit(tensor3, 0.03, scale=scale), mode, rule)
    torch.testing.assert_close(
        GraphLayer(0.03, rule=rule, mode=mode, scale=scale)(tensor3), expected, atol=1e-12, rtol=0
    )
    assert expected.any()


@pytest.mark.parametrize("scale", ["standardize", "none"])
def test_each_samples_graph_equals_fit_on_its_columns(scale):
    x = torchmgm.simulate(3, 6, 40, variances="homogeneous").data
    for sample, graph in zip(x, GraphLayer(per_sample=True, scale=scale)(x), strict=True):
        torch.testing.assert_close(graph, weights_of(torchmgm.fit(sample.T[:, :, None], 0.1, scale=scale)))
        assert graph.any()


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize(("scale", "rule"), [("standardize", "and"), ("center", "or"), ("none", "and")])
def test_gradcheck_for_the_input_and_the_penalty(per_sample, scale, rule):
    x = torchmgm.simulate(3, 5, 12, variances="homogeneous").data.requires_grad_()
    layer = GraphLayer(per_sample=per_sample, scale=scale, rule=rule)

    def graph(x, lam):
        return torch.func.functional_call(layer, {"log_lam": lam.log()}, x)

    lam = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(graph, (x, lam))
    assert all(grad.any() for grad in torch.autograd.grad(graph(x, lam).sum(), (x, lam)))


def test_dead_features_and_empty_graphs_have_finite_gradients(x):
    x[:, 3] = 0
    x.requires_grad_()
    for lam in (0.1, 5.0):
        graph = GraphLayer(lam)(x)
        assert not graph[3].any()
        assert torch.autograd.grad(graph.sum(), x)[0].isfinite().all()


def test_eval_mode_uses_the_running_gram_matrix(x):
    layer = GraphLayer(scale="none", momentum=None)
    for batch in x.split(4):
        layer(batch)
    torch.testing.assert_close(layer.eval()(x[:1] * 0), weights_of(torchmgm.fit(x, 0.1, scale="none")))


def test_a_bad_batch_is_refused_and_does_not_poison_the_running_graph(x):
    layer = GraphLayer()
    expected = layer(x)
    with pytest.raises(ValueError, match="NaN or infinity in the layer's input, at node 2"):
        layer(x.masked_fill(x == x[0, 2, 0], torch.nan))
    with pytest.raises(ValueError, match="5 nodes, but earlier batches had 8"):
        layer(x[:, :5])
    with pytest.raises(ValueError, match="needs two samples: use drop_last"):
        layer(x[:1])
    with pytest.raises(ValueError, match="5 nodes, but earlier batches had 8"):
        layer.eval()(x[:, :5])
    torch.testing.assert_close(layer(x), expected)


def test_a_cast_or_a_partial_load_keeps_the_running_gram_matrix(x):
    layer = GraphLayer()
    layer(x)
    running = layer.state_dict()["_gram.running"]
    layer.bfloat16().load_state_dict({"log_lam": torch.tensor(0.0)}, strict=False)
    assert torch.equal(layer.state_dict()["_gram.running"], running)
    assert layer.lam == 1


def test_edge_index_lists_each_samples_edges_both_ways():
    weights = torch.zeros(2, 3, 3)
    weights[0, 0, 1] = weights[0, 1, 0] = 0.5
    weights[1, 1, 2] = weights[1, 2, 1] = -2
    index, weight = to_edge_index(weights.requires_grad_())
    assert sorted(zip(*index.tolist(), weight.tolist(), strict=True)) == [
        (0, 1, 0.5),
        (1, 0, 0.5),
        (4, 5, -2),
        (5, 4, -2),
    ]
    assert weight.requires_grad
    assert to_edge_index(weights[0])[0].shape == (2, 2)


class Model(nn.Module):
    """One harness for the ways in which both layers should behave as torch modules."""

    def __init__(self, kind):
        super().__init__()
        torch.manual_seed(0)
        self.encoder = nn.Linear(6, 12)
        self.layer = NodewiseRegression(8) if kind == "nodewise" else GraphLayer(per_sample=kind == "per sample")
        if kind == "nodewise":
            nn.init.normal_(self.layer.weight, std=0.1)

    def forward(self, x):
        features = self.encoder(x)
        return self.layer.loss(features) if isinstance(self.layer, NodewiseRegression) else self.layer(features)


@pytest.fixture(params=["nodewise", "batch", "per sample"])
def model(request):
    return Model(request.param), request.param


def test_state_dict_deepcopy_and_pickle_keep_what_was_learnt(model, x):
    trained, kind = model
    trained(x.float())
    stored, whole = io.BytesIO(), io.BytesIO()
    torch.save(trained.state_dict(), stored)
    torch.save(trained, whole)
    loaded = Model(kind)
    loaded.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    copies = loaded, copy.deepcopy(trained), torch.load(io.BytesIO(whole.getvalue()), weights_only=False)
    for same in copies:
        torch.testing.assert_close(same.state_dict(), trained.state_dict())
        torch.testing.assert_close(same.eval()(x[:4].float()), trained.eval()(x[:4].float()))


def test_dtypes_and_autocast(model, x):
    module, _ = model
    expected = module(x.float())
    with torch.autocast("cpu", dtype=torch.bfloat16):
        mixed = module(x.float())
    mixed.sum().backward()
    assert module.encoder.weight.grad.isfinite().all()
    assert (mixed - expected).norm() < 0.1 * expected.norm()
    assert module.to(torch.float64)(x).dtype == torch.float64
    assert (module.to(torch.bfloat16)(x.bfloat16()) - expected).norm() < 0.1 * expected.norm()


def test_the_meta_device_needs_no_cpu_tensor(model):
    module = model[0].to("meta")
    module(torch.empty(12, 8, 6, device="meta")).sum().backward()
    assert all(parameter.grad.is_meta for parameter in module.parameters())
    assert "scale='standardize'" in repr(module)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_model_matches_the_eager_one(model, x):
    eager, _ = model
    inner = copy.deepcopy(eager)
    torch.compiler.reset()
    compiled = torch.compile(inner, fullgraph=True, backend="inductor" if model[1] == "per sample" else "aot_eager")
    for batch in x.float().split(6):
        outputs = eager(batch), compiled(batch)
        torch.testing.assert_close(*outputs, atol=1e-4, rtol=1e-4)
        for output in outputs:
            output.square().sum().backward()
    torch.testing.assert_close(
        [p.grad for p in inner.parameters()], [p.grad for p in eager.parameters()], atol=1e-3, rtol=1e-3
    )
    torch.testing.assert_close(inner.state_dict(), eager.state_dict(), atol=1e-4, rtol=1e-4)


def test_the_repr_and_a_fixed_penalty():
    layer = GraphLayer(0.25, learn_lam=False)
    assert "lam=0.25, learn_lam=False, rule='and'" in repr(layer)
    assert not layer.log_lam.requires_grad
    with pytest.raises(ValueError, match="lam must be positive"):
        GraphLayer(-1)
