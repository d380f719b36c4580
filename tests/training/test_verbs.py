"""The Trainer beyond ``fit``: its other verbs, its choice of device and its warnings."""

import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torchmgm
from tests import reference
from torchmgm import MatrixNSModule, TensorDataModule


def test_test_scores_as_validate_does(package, train, trainer, x):
    pl, ours = package
    data = ours.TensorDataModule(x, 2, val_size=3)
    model = train(ours.MatrixNSModule(0.1), data, package=pl)
    (expected,), (found,) = (verb(model, data, verbose=False) for verb in (trainer(pl).validate, trainer(pl).test))
    assert found == {name.replace("val", "test"): value for name, value in expected.items()}
    assert set(found) == {"test/loss", "test/row_error", "test/col_error"}
    with pytest.raises(ValueError, match="no samples are held out"):
        trainer(pl).test(model, ours.TensorDataModule(x))
    for verb in (trainer(pl).test, trainer(pl).predict):
        with pytest.raises(RuntimeError, match="no graph yet"):
            verb(ours.MatrixNSModule(0.1), data)


def test_predictions_are_the_regressions_in_the_datas_units(train, trainer, x):
    x = 50 + 3 * x
    model = train(MatrixNSModule(0.1), TensorDataModule(x))
    batches = trainer().predict(model, TensorDataModule(x, 5))
    scaled, rows, columns = reference.scaled(x), reference.lasso_coef(x, 0.1), reference.lasso_coef(x, 0.1, 1)
    for label, expected in (("row", rows @ scaled), ("col", scaled @ columns.T)):
        found = torch.cat([batch[label] for batch in batches])
        np.testing.assert_allclose((found - x.mean(0)) / x.std(0, correction=0), expected, atol=1e-6)


def test_whitened_predictions_leave_the_error_that_test_reports(train, trainer, x):
    model = train(MatrixNSModule(0.1, whiten=True), TensorDataModule(x))
    (batch,), (scores,) = (
        trainer().predict(model, DataLoader(x, batch_size=12)),
        trainer().test(model, DataLoader(x, batch_size=12), verbose=False),
    )
    transform = model._learner.passes.transform
    error = transform.gram_of(x - batch["row"] + x.mean(0), 0).diagonal().mean()
    assert error.item() == pytest.approx(scores["test/row_error"])


@pytest.mark.parametrize("search", ["lr_find", "scale_batch_size"])
def test_the_tuner_is_refused_and_the_trainer_still_fits(package, trainer, x, search):
    pl, ours = package
    run, model, data = trainer(pl), ours.MatrixNSModule(0.1), ours.TensorDataModule(x)
    with pytest.raises(ValueError, match="needs no Tuner"):
        getattr(pl.tuner.Tuner(run), search)(model, datamodule=data)
    run.fit(model, data)
    assert model.converged


def test_a_trainer_that_picks_mps_works_on_the_cpu(package, trainer, x, monkeypatch):
    pl, ours = package
    fabric = "lightning_fabric" if ours is torchmgm else "lightning.fabric"
    for home in (fabric, pl.__name__):
        monkeypatch.setattr(f"{home}.accelerators.mps.MPSAccelerator.is_available", staticmethod(lambda: True))
    monkeypatch.setattr(f"{fabric}.accelerators.mps._get_all_available_mps_gpus", lambda: [0])
    run, model = trainer(pl, accelerator="auto"), ours.MatrixNSModule(0.1)
    for verb in (run.fit, run.test, run.predict):
        with pytest.warns(UserWarning, match="works on the CPU, because mps has no float64"):
            verb(model, DataLoader(x, batch_size=5))
        assert run.strategy.root_device.type == "mps"  # for the Trainer's next model
    torch.testing.assert_close(model.coef(), torchmgm.fit(x, 0.1).coef())


def test_the_plain_run_raises_no_warning_and_leaves_no_filter(package, x, tmp_path):
    pl, ours = package
    with warnings.catch_warnings(record=True) as caught, mock.patch("os.sched_getaffinity", create=True) as cores:
        cores.return_value = set(range(8))
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".*LeafSpec|GPU available")  # between Lightning and torch
        pl.Trainer(accelerator="cpu", max_epochs=100, default_root_dir=tmp_path).fit(
            ours.MatrixNSModule(lam=0.1), ours.TensorDataModule(x, batch_size=4)
        )
        assert not any(each[1] and each[1].match("The number of training batches") for each in warnings.filters)
    assert [str(each.message) for each in caught] == []
