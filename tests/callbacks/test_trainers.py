import math
import signal
import subprocess
import sys

import lightning.pytorch
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.demos.boring_classes import BoringModel
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger

import torchmgm
import torchmgm.lightning
from tests.callbacks.runs import Events, train
from torchmgm import MatrixNormalDataModule, MatrixNSModule
from torchmgm.callbacks import GraphLogger, SupportPathLogger, _support
from torchmgm.nn import NodewiseRegression
from torchmgm.optim import ProximalGradient

LAM = 0.08
SIZES = {"n": 20, "p": 12, "q": 10, "batch_size": 4, "val_size": 0}


class OwnModule(pl.LightningModule):
    def __init__(self, proximal=True):
        super().__init__()
        self.encoder = torch.nn.ModuleDict({"times": NodewiseRegression(10, mode="col")})
        self.layer_is_penalised = proximal

    def training_step(self, batch, batch_idx):
        return self.encoder["times"].loss(batch)

    def configure_optimizers(self):
        if self.layer_is_penalised:
            return ProximalGradient(self.parameters(), self.encoder["times"].step_size, LAM)
        return torch.optim.Adam(self.parameters())


@pytest.fixture
def data():
    return MatrixNormalDataModule(**SIZES)


@pytest.fixture
def model():
    return MatrixNSModule(LAM, modes="row")


@pytest.fixture
def edges(data):
    return int(torchmgm.fit(data.trials, LAM).adjacency().sum()) // 2


def final_only(home=torchmgm.callbacks):
    return [home.SupportPathLogger(1000), home.GraphLogger(1000)]


def test_the_other_lightning_package(tmp_path, edges):
    home = torchmgm.lightning
    model, data = home.MatrixNSModule(LAM, modes="row"), home.MatrixNormalDataModule(**SIZES)
    train(tmp_path, model, data, final_only(home), package=lightning.pytorch)
    events = Events(tmp_path)
    assert events.last("row/edges_and") == events.hparams()[1]["final/row_edges_and"] == edges
    assert len(events.tags["images"]) == 8


def test_no_logger(tmp_path, model, data):
    with pytest.warns(UserWarning, match="has no TensorBoardLogger"):
        train(tmp_path, model, data, logger=False)
    assert model.converged
    assert not list(tmp_path.iterdir())


def test_another_logger_gets_the_numbers(tmp_path, model, data, edges):
    with pytest.warns(UserWarning, match="has no TensorBoardLogger"):
        train(tmp_path, model, data, logger=CSVLogger(tmp_path, "", ""))
    assert pd.read_csv(tmp_path / "metrics.csv")["row/edges_and"].dropna().iloc[-1] == edges


def test_several_loggers(tmp_path, model, data, edges):
    loggers = [CSVLogger(tmp_path), *(TensorBoardLogger(tmp_path, name, "") for name in "ab")]
    train(tmp_path, model, data, final_only(), logger=loggers)
    for events in (Events(tmp_path / name) for name in "ab"):
        assert (events.last("row/edges_and"), len(events.images("row/graph_and"))) == (edges, 1)


def test_a_layer_in_the_users_own_module(tmp_path, data, drawn):
    module = OwnModule()
    train(tmp_path, module, data, final_only(), max_epochs=4)
    events, found = Events(tmp_path), module.encoder["times"].adjacency()
    assert events.scalars("encoder.times/edges_and") == [(20, found.sum() / 2)]
    assert events.last("encoder.times/f1") == pytest.approx(torchmgm.metrics.f1(found, data.true_adjacency("col")))
    assert list(drawn["support_path"][-1].get_xdata()) == [LAM, LAM]
    settings, final = events.hparams()
    assert (settings, final["final/encoder.times_lam"]) == ({"rule": "and"}, pytest.approx(LAM))


def test_a_plain_loader_and_an_optimiser_with_no_penalty(tmp_path, data):
    train(tmp_path, OwnModule(proximal=False), data.train_dataloader(), final_only(), max_epochs=1)
    assert Events(tmp_path).hparams()[1] == {"final/encoder.times_edges_and": 45, "final/encoder.times_edges_or": 45}


def test_a_diverged_layer_is_reported_and_not_drawn(tmp_path, data):
    module = OwnModule()
    torch.nn.init.constant_(module.encoder["times"].weight, math.nan)
    with pytest.warns(UserWarning, match="encoder.times graph is not logged"):
        train(tmp_path, module, data, max_steps=1)
    assert Events(tmp_path).tags["images"] == []


def test_a_module_with_no_graph_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="holds no NodewiseRegression"):
        train(tmp_path, BoringModel(), None, max_steps=1, limit_val_batches=0)
    assert Events(tmp_path).tags["images"] == []


def test_a_resumed_run_logs_what_an_unbroken_one_does(tmp_path, data, drawn):
    train(tmp_path / "whole", OwnModule(), data, [SupportPathLogger()], max_epochs=3)
    whole_trace = drawn["steps"][0].get_xydata().tolist()
    first = train(tmp_path / "first", OwnModule(), data, [SupportPathLogger()], max_epochs=1)
    first.save_checkpoint(checkpoint := tmp_path / "first.ckpt")
    assert torch.load(checkpoint, weights_only=True)["callbacks"]["SupportPathLogger"]["measured_at"] == 5
    train(tmp_path / "rest", OwnModule(), data, [SupportPathLogger()], max_epochs=3, ckpt_path=checkpoint)

    whole, first, rest = (Events(tmp_path / name) for name in ("whole", "first", "rest"))
    for tag in ("encoder.times/edges_entering", "encoder.times/edges_leaving"):
        assert first.scalars(tag) + rest.scalars(tag) == whole.scalars(tag)
    assert drawn["steps"][0].get_xydata().tolist() == whole_trace


def test_a_callback_used_again_starts_afresh(tmp_path, model, data, edges):
    callbacks = [SupportPathLogger(1000)]
    for name in "ab":
        train(tmp_path / name, model, data, callbacks)
        assert Events(tmp_path / name).last("row/edges_entering") == edges


def test_a_long_run_keeps_a_bounded_history(tmp_path, data, drawn, monkeypatch):
    monkeypatch.setattr(_support, "_KEPT_STEPS", 8)
    train(tmp_path, OwnModule(), data, [SupportPathLogger()], max_steps=60)
    steps = drawn["steps"][0].get_xdata()
    assert (len(steps), steps[0], steps[-1]) == (8, 1, 60)
    assert [step for step, _ in Events(tmp_path).images("encoder.times/roc")] == [1, 4, 16, 60]


def test_an_interrupted_run_logs_its_last_state(tmp_path, data, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # Lightning would leave this process deaf to Ctrl-C

    class Interrupt(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            raise KeyboardInterrupt

    module = OwnModule()
    with pytest.raises(SystemExit):
        train(tmp_path, module, data, [*final_only(), Interrupt()])
    edges = module.encoder["times"].adjacency().sum() / 2
    assert Events(tmp_path).scalars("final/encoder.times_edges_and") == [(5, edges)]


def test_only_rank_zero_logs(tmp_path, edges, pytestconfig):
    script = tmp_path / "ranks.py"
    script.write_text(
        f"import sys; sys.path.insert(0, {str(pytestconfig.rootpath)!r})\n"
        "from tests.callbacks.runs import train\n"
        "from torchmgm import MatrixNormalDataModule, MatrixNSModule\n"
        f"model, data = MatrixNSModule({LAM}, modes='row'), MatrixNormalDataModule(**{SIZES})\n"
        "train('run', model, data, devices=2, strategy='ddp')\n"
    )
    subprocess.run([sys.executable, script], cwd=tmp_path, check=True, timeout=300)
    assert len(list((tmp_path / "run").glob("events.*"))) == 1
    steps, counts = zip(*Events(tmp_path / "run").scalars("row/edges_and"), strict=True)
    assert (len(set(steps)), counts[-1]) == (len(steps), edges)


@pytest.mark.parametrize("callback", [GraphLogger, SupportPathLogger])
def test_a_bad_interval_is_refused(callback):
    with pytest.raises(ValueError, match="every_n_steps"):
        callback(0)
