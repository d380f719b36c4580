"""Series, single recordings, runs of unequal lengths and bands, against ``fit``."""

import inspect

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

import torchmgm
from torchmgm import MatrixNSModule, TensorDataModule

pytestmark = pytest.mark.filterwarnings("error::torchmgm.ConvergenceWarning")

X = torchmgm.simulate(4, 6, 160, "ar1", "ar1", row_rho=0.5, col_rho=0.7, variances="homogeneous").data
SAMPLES = {"trials": X, "one recording": X[:1], "runs": [X[0, :, :100], X[1], X[2, :, :130]]}


def assert_same(model, expected):
    found = model.result()
    assert (found.modes, found.settings) == (expected.modes, expected.settings)
    assert expected.adjacency().any()
    for mode in expected.modes:
        assert found.adjacency(mode).equal(expected.adjacency(mode))
    torch.testing.assert_close(found.pvalues(), expected.pvalues(), atol=1e-6, rtol=0)


def test_the_module_takes_fits_options():
    ours, theirs = (set(inspect.signature(each).parameters) for each in (MatrixNSModule, torchmgm.fit))
    assert ours ^ theirs == {"tol", "x", "method", "distributed"}


@pytest.mark.parametrize("kind", SAMPLES)
@pytest.mark.parametrize(
    "options",
    [{}, {"lam": 0.1, "whiten": "ar"}, {"lam": 0.1, "scale": "rank"}, {"band": (5, 40), "sfreq": 100}],
    ids=str,
)
def test_datamodules_and_loaders_answer_as_fit_does(train, kind, options):
    expected = torchmgm.fit(SAMPLES[kind], **options)
    for data in (TensorDataModule(SAMPLES[kind], 3), DataLoader(SAMPLES[kind])):
        assert_same(train(MatrixNSModule(**options), data), expected)


def test_a_band_takes_the_rate_from_the_trials_and_is_logged(train, trainer, tmp_path):
    trials = torchmgm.Trials(X, sfreq=100)
    data, watchers = (
        TensorDataModule(trials),
        [torchmgm.callbacks.GraphLogger(), torchmgm.callbacks.SupportPathLogger()],
    )
    model = train(MatrixNSModule(band=(5, 40)), data, callbacks=watchers, logger=True, enable_checkpointing=True)
    assert_same(model, torchmgm.fit(trials, band=(5, 40)))
    assert_same(MatrixNSModule.load_from_checkpoint(next(tmp_path.rglob("*.ckpt"))), model.result())
    assert 0 < trainer().test(model, DataLoader(X), verbose=False)[0]["test/loss"] < 1
    with pytest.raises(ValueError, match="no regressions to predict with"):
        trainer().predict(model, data)


def test_a_long_recording_from_a_loader_gets_no_time_graph(train):
    recording = torch.randn(1, 3, 200_000, generator=torch.Generator().manual_seed(0)).cumsum(1)
    model = train(MatrixNSModule(0.1), DataLoader(recording))
    torch.testing.assert_close(model.coef(), torchmgm.fit(recording, 0.1).coef())


@pytest.mark.filterwarnings("ignore")
def test_runs_can_be_held_out_resumed_and_predicted(train, trainer, tmp_path):
    runs = [5 + 3 * run for run in SAMPLES["runs"]]
    data, saver = TensorDataModule(runs, val_size=1), ModelCheckpoint(tmp_path, save_top_k=-1)
    model = train(MatrixNSModule(0.1, whiten="ar"), data, callbacks=[saver], enable_checkpointing=True)
    expected = torchmgm.fit([batch[0] for batch in data.train_dataloader()], 0.1, whiten="ar")
    for file in sorted(tmp_path.glob("*.ckpt"))[:2]:
        assert_same(train(MatrixNSModule(0.1, whiten="ar"), data, ckpt_path=file), expected)
    assert 0.5 < trainer().test(model, data, verbose=False)[0]["test/loss"] < 0.9
    for run, batch in zip(runs, trainer().predict(model, data), strict=True):
        assert 0.4 < (run - batch["row"][0]).square().mean() / run.var(1).mean() < 0.9


def test_a_bad_value_in_a_run_is_located(train):
    runs = [run.clone() for run in SAMPLES["runs"]]
    runs[1][4, 150] = torch.nan
    for data in (lambda: TensorDataModule(runs), lambda: DataLoader(runs)):
        with pytest.raises(ValueError, match=r"at sample 1.*, row 4, col 150"):
            train(MatrixNSModule(0.1), data())
