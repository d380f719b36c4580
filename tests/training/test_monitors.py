"""``ModelCheckpoint`` and ``EarlyStopping``, under every kind of schedule."""

from datetime import timedelta

import pytest
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, TQDMProgressBar
from pytorch_lightning.loggers import CSVLogger

import torchmgm
from torchmgm import ConvergenceWarning, MatrixNormalDataModule, MatrixNSModule

pytestmark = pytest.mark.filterwarnings("error::torchmgm.ConvergenceWarning")

OLD, NEW = "pytorch_lightning", "lightning.pytorch"
METRICS = ["train/loss", "train/kkt_violation", "train/row_edges", "val/loss", "val/col_error"]
SAVERS = [
    {},
    {"every_n_epochs": 4, "save_last": True},
    {"every_n_train_steps": 7},
    {"train_time_interval": timedelta(hours=1)},
    {"monitor": "val/loss", "save_last": "link"},
    {"monitor": "val/loss", "every_n_train_steps": 1},
    {"monitor": "val/col_error", "mode": "max", "every_n_epochs": 5, "save_top_k": 2},
    {"monitor": "train/row_edges", "save_weights_only": True},
    {"monitor": "train/loss", "every_n_train_steps": 4, "filename": "best"},
    {"monitor": "train/kkt_violation", "save_on_train_epoch_end": True},
]
# So few samples and so small a penalty that the empty graph has the best held-out error.
SMALL = {"n": 4, "p": 10, "q": 6, "batch_size": 2, "val_size": 4}


@pytest.mark.parametrize(
    ("package", "options", "schedule"),
    [
        (OLD, {}, {}),
        (NEW, {"lam": 0.01, "whiten": True}, {"val_check_interval": 1}),
        (OLD, {"lam": 0.01}, {"check_val_every_n_epoch": 50, "enable_progress_bar": True}),
        (NEW, {"lam": 0.01}, {"check_val_every_n_epoch": None, "val_check_interval": 5, "min_epochs": 6}),
    ],
    ids=str,
    indirect=["package"],
)
@pytest.mark.filterwarnings("ignore::torchmgm.DataWarning")
def test_the_kept_file_holds_the_converged_graph(package, train, trainer, tmp_path, options, schedule):
    pl, ours = package
    savers = [pl.callbacks.ModelCheckpoint(tmp_path / str(index), **each) for index, each in enumerate(SAVERS)]
    data, model = ours.MatrixNormalDataModule(**SMALL), ours.MatrixNSModule(**options)
    train(model, data, package=pl, callbacks=[*savers], enable_checkpointing=True, **schedule)
    (scores,) = trainer(pl).validate(model, data, verbose=False)
    for saver in savers:
        for file in filter(None, [saver.best_model_path or "none was kept", saver.last_model_path]):
            loaded = ours.MatrixNSModule.load_from_checkpoint(file)
            assert loaded.converged, saver.state_key
            assert torch.equal(loaded.coef(), model.coef())
        if saver.monitor in scores:
            assert saver.best_model_score == pytest.approx(scores[saver.monitor])


def test_a_run_cut_short_keeps_a_file_with_a_graph(train, tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="val/loss")
    options = {"callbacks": [saver, TQDMProgressBar()], "enable_checkpointing": True, "enable_progress_bar": True}
    with pytest.warns(ConvergenceWarning, match="stopped before"):
        train(MatrixNSModule(0.01), MatrixNormalDataModule(**SMALL), max_epochs=2, **options)
    with pytest.warns(ConvergenceWarning, match="may be wrong"):
        assert MatrixNSModule.load_from_checkpoint(saver.best_model_path).adjacency().any()


@pytest.mark.parametrize(
    ("package", "options", "schedule"),
    [(OLD, {}, {"val_check_interval": 1}), (NEW, {"lam": 0.01, "whiten": True}, {})],
    ids=str,
    indirect=["package"],
)
@pytest.mark.filterwarnings("ignore::torchmgm.DataWarning")
def test_every_metric_can_be_watched_and_patience_starts_at_convergence(package, train, options, schedule):
    pl, ours = package
    stoppers = [pl.callbacks.EarlyStopping(metric, patience=1) for metric in METRICS]
    data = ours.MatrixNormalDataModule(**SMALL)
    assert train(ours.MatrixNSModule(**options), data, package=pl, callbacks=stoppers, **schedule).converged


def test_no_stand_in_outlasts_the_run(trainer):
    run = trainer(max_epochs=1, limit_val_batches=0)
    with pytest.warns(ConvergenceWarning):
        run.fit(MatrixNSModule(0.1), MatrixNormalDataModule(**SMALL))
    assert not run.callback_metrics


def test_a_threshold_still_stops_and_loggers_get_only_what_was_measured(train, x, tmp_path):
    stopper, logger = EarlyStopping("train/kkt_violation", stopping_threshold=0.5), CSVLogger(tmp_path, version=0)
    with pytest.warns(ConvergenceWarning, match="stopped before"):
        train(MatrixNSModule(0.001, tol=1e-30), torchmgm.TensorDataModule(x), callbacks=[stopper], logger=logger)
    assert stopper.stopped_epoch == 1
    assert (tmp_path / "lightning_logs/version_0/metrics.csv").read_text().count("\n") == 2
