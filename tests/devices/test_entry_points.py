"""Every way in gives one answer on the CPU in inference mode and on a second device, and changes no global state."""

import inspect
import logging
import warnings

import networkx as nx
import numpy as np
import pytest
import pytorch_lightning as pl
import torch

import torchmgm
from tests.devices.second_device import second_device
from tests.groups.people import draw
from torchmgm import nn
from torchmgm._base.devices import median_along

MATRICES = torchmgm.simulate(12, 4, 3, "band", "ar1", seed=3).data
SERIES = torch.from_numpy(draw(0, 8, length=70))
BAND = {"band": (30, 60), "sfreq": 140}  # with the mains in it


class AnyDevice(pl.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


def answers(result):
    assert result.graph().number_of_edges() == result.adjacency().sum() // 2
    return torch.stack([result.coef(), result.pvalues(), result.partial_correlations()])


def fitted(x, **options):
    return lambda device: answers(torchmgm.fit(x.to(device), **options))


def trained(x, **options):
    """Validation starts before a series has any weights."""

    def run(device):
        module, data = torchmgm.MatrixNSModule(**options), torchmgm.TensorDataModule(x, batch_size=12, val_size=1)
        trainer = pl.Trainer(
            strategy=pl.strategies.SingleDeviceStrategy(device, accelerator=AnyDevice()),
            inference_mode=False,  # which wrapper tensors do not support
            barebones=True,
            max_epochs=50,
        )
        with torch.inference_mode(False), torch.random.fork_rng(devices=[]):  # a loader draws a seed
            trainer.fit(module, data)
            trainer.test(module, data, verbose=False)
        return answers(module.result())

    return run


def through(make, x):
    def run(device):
        with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            inputs = x.clone().to(device).requires_grad_()
            return torch.autograd.grad(make(device)(inputs).square().sum(), inputs)[0].nan_to_num()

    return run


def with_gaps(x):
    return x.masked_fill(torch.arange(x.numel()).view(x.shape) % 37 == 5, torch.nan)


def features(device):
    pytest.importorskip("sklearn")
    return torch.from_numpy(torchmgm.sklearn.GraphFeatures().fit_transform(SERIES[:2].to(device)))


def on(device, layer):
    return layer.to(device, torch.float64)


ENTRY_POINTS = {
    "fit": fitted(MATRICES, scale="rank", prior=nx.path_graph(4)),
    "fit, by a search": fitted(MATRICES, select="cv", lams=[0.3], folds=2, modes="row"),
    "fit, by flip-flop": fitted(MATRICES, lam=0.2, method="flipflop"),
    "fit, a series": fitted(SERIES - SERIES.mean(1, keepdim=True), whiten="ar", modes="row"),
    "fit, a band": fitted(SERIES, fdr=0.1, lagged=True, **BAND),
    "fit, with gaps": fitted(with_gaps(SERIES[:2]), missing="allow"),
    "path": lambda device: torchmgm.path(MATRICES.to(device), lams=[0.3, 0.2]).coef(1),
    "fit_directed": lambda device: torchmgm.fit_directed(SERIES[:2].to(device), fdr=0.1).pvalues(),
    "fit_directed, by the lasso": lambda device: torchmgm.fit_directed(SERIES[:2].to(device), 1, lam=0.1).strengths(),
    "load": lambda device: torchmgm.load(SERIES.to(device), channels=[2, 0]).data,
    "fit_group": lambda device: torchmgm.fit_group(list(SERIES[:3].to(device))).pvalues(),
    "compare": lambda device: torchmgm.compare(*map(list, SERIES.to(device).chunk(2)), permutations=39).effect(),
    "compare, trials": lambda device: torchmgm.compare(*SERIES.to(device).chunk(2), permutations=39).effect(),
    "impute": lambda device: torchmgm.impute(with_gaps(SERIES[:1]).to(device)),
    "GraphFeatures": features,
    "MatrixNSModule": trained(MATRICES, lam=0.1, modes="row"),
    "MatrixNSModule, a series": trained(SERIES, whiten="ar", modes="row"),
    "MatrixNSModule, a band": trained(SERIES, **BAND),
    "GraphLayer": through(lambda device: on(device, nn.GraphLayer()), MATRICES),
    "NodewiseRegression": through(lambda device: on(device, nn.NodewiseRegression(4)), MATRICES),
    "GraphImputer": through(lambda to: on(to, nn.GraphImputer(6)).fit(SERIES[:1].to(to)), with_gaps(SERIES[:1, :, :9])),
    "GraphPropagation": through(lambda to: on(to, nn.GraphPropagation(6)).fit(SERIES[:1].to(to)), SERIES[:1]),
    "to_edge_index": lambda device: nn.to_edge_index(torch.eye(3).roll(1, 0).to(device))[0],
}


def global_state():
    return (
        (list(warnings.filters), warnings.showwarning, logging.getLogger("mne").level),
        (torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()),
        (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()),
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_the_same_answer_in_inference_mode_and_on_a_second_device(name):
    with torch.inference_mode():
        expected = ENTRY_POINTS[name]("cpu")
    before = global_state()  # now that the libraries are imported, which add filters of their own
    with second_device() as device:
        found = ENTRY_POINTS[name](device).cpu()
    assert global_state() == before
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)


def test_every_function_and_layer_that_computes_is_among_them():
    functions = {name for name in torchmgm.__all__ if inspect.isfunction(getattr(torchmgm, name))}
    assert functions - {"simulate"} | set(nn.__all__) <= set(ENTRY_POINTS)


@pytest.mark.parametrize(
    "mistake",
    [lambda x: x + torch.ones(3), lambda x: torch.zeros(()).add_(x[0]), lambda x: x.numpy(), lambda x: x.median(0)],
)
def test_the_second_device_refuses_what_cuda_does(mistake):
    with second_device() as device:
        x = torch.arange(3.0).to(device)
        assert (x * torch.tensor(2.0))[[2]].tolist() == [4]
        with pytest.raises((RuntimeError, TypeError), match=r"second device|CUDA"):
            mistake(x)


@pytest.mark.parametrize("dim", [0, 1])
def test_medians_are_torchs_own(dim):
    x = with_gaps(SERIES[0, :, :13]).index_fill(1, torch.tensor([4]), torch.nan)
    with second_device() as device:
        found = median_along(x.to(device), dim).cpu()
    torch.testing.assert_close(found, x.nanmedian(dim).values, equal_nan=True)
