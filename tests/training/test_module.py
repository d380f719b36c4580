import lightning.pytorch
import numpy as np
import pytest
import torch
from pytorch_lightning.loggers import CSVLogger
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torchmgm
import torchmgm.lightning
from tests import reference
from torchmgm import (
    ConvergenceWarning,
    DataWarning,
    EEGDataModule,
    MatrixNormalDataModule,
    MatrixNSModule,
    TensorDataModule,
)
from torchmgm._readers import download

pytestmark = pytest.mark.filterwarnings("error::torchmgm.ConvergenceWarning", "error::torchmgm.DataWarning")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("batch_size", [1, 3, 10])
def test_every_eeg_edge_count(train, uci_archive, batch_size, shuffle, dtype):
    data = EEGDataModule(uci_archive, "co2c0000337", "S1 obj", batch_size=batch_size, shuffle=shuffle)
    data.trials.data = data.trials.data.to(dtype)
    for scale, mode, lam, both, either in reference.EEG_COUNTS:
        model = train(MatrixNSModule(lam, scale=scale, modes=mode), data)
        assert [reference.edge_count(model.adjacency(mode, rule)) for rule in ("and", "or")] == [both, either]


def test_eeg_coefficients_match_scikit_learn_and_carry_the_electrodes(train, uci_archive):
    data = EEGDataModule(uci_archive, subject="co2c0000337", condition="S1 obj", batch_size=2)
    model = train(MatrixNSModule(lam=(0.0313, 0.25)), data)
    for mode, lam in enumerate((0.0313, 0.25)):
        np.testing.assert_allclose(model.coef(mode), reference.lasso_coef(data.trials.data, lam, mode), atol=1e-5)
    assert model.graph("row").has_edge("O1", "OZ")
    assert sorted(model.graph("col", statistics=False).edges) == [(time, time + 1) for time in range(255)]


def test_simulated_matrices_and_tensors_match_scikit_learn(train, tensor3):
    for data, lams in (
        (MatrixNormalDataModule(batch_size=7), (0.05, 0.1)),
        (TensorDataModule(tensor3, 4), (0.1, 0.02, 0.3)),
    ):
        model = train(MatrixNSModule(lams), data)
        assert model.converged
        for mode, lam in enumerate(lams):
            np.testing.assert_allclose(model.coef(mode), reference.lasso_coef(data.trials.data, lam, mode), atol=1e-5)
            assert model.adjacency(mode).any()


class Stream(IterableDataset):
    def __init__(self, x):
        self.x = x

    def __iter__(self):
        return iter(self.x)


@pytest.mark.parametrize(
    "loader",
    [
        lambda x: DataLoader(x, 5, shuffle=True),
        lambda x: DataLoader(TensorDataset(x, torch.arange(12)), 5),
        lambda x: DataLoader([{"label": 1, "eeg": each, "mask": each > 0, "id": "a"} for each in x], 5),
        lambda x: DataLoader(Stream(x), 5),
        lambda x: DataLoader(x, 5, num_workers=1),
        lambda x: DataLoader(x * 1e-6, 5),
        lambda x: DataLoader(x + 1e8, 5),
    ],
    ids=["shuffled", "tuples", "dicts", "stream", "workers", "volts", "offset"],
)
def test_any_plain_loader_gives_the_same_graph(train, x, loader):
    model, expected = train(MatrixNSModule(0.1), loader(x)), torchmgm.fit(x, 0.1)
    torch.testing.assert_close(model.coef(), expected.coef(), atol=1e-6, rtol=0)
    assert torch.equal(model.adjacency("col", "or"), expected.adjacency("col", "or"))


@pytest.mark.filterwarnings("ignore::torchmgm.SelectionWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lam": 0.1, "whiten": True},
        {"lam": 0.1, "whiten": True, "scale": "center"},
        {"density": 0.3, "rule": "or"},
        {"fdr": 0.1},
        {"select": "cv-1se"},
        {"select": "cv-node", "whiten": True},
        {"select": "ebic"},
        {"select": "stars", "subsamples": 4},
    ],
    ids=str,
)
def test_the_module_answers_as_fit_does(train, x, options):
    model, expected = train(MatrixNSModule(**options), DataLoader(x, 5, shuffle=True)), torchmgm.fit(x, **options)
    for mode in ("row", "col"):
        for question in ("coef", "adjacency", "precision", "pvalues", "partial_correlations", "latent"):
            torch.testing.assert_close(
                getattr(model, question)(mode), getattr(expected, question)(mode), atol=1e-5, rtol=0
            )
    assert repr(model.result()) == repr(expected)


def test_it_stops_by_itself_and_logs(trainer, x, tmp_path):
    run, model = trainer(logger=CSVLogger(tmp_path, version=0)), MatrixNSModule(0.1)
    run.fit(model, TensorDataModule(x, 5))
    assert run.current_epoch < 6
    assert isinstance(run.optimizers[0], torchmgm.optim.ProximalGradient)
    last = np.genfromtxt(tmp_path / "lightning_logs/version_0/metrics.csv", delimiter=",", names=True)[-1]
    objective = 0
    for mode in (0, 1):
        design, coef = reference.stacked(reference.scaled(x), mode), reference.lasso_coef(x, 0.1, mode)
        objective += ((design - design @ coef.T) ** 2).mean() / 2 + 0.1 * abs(coef).sum(1).mean()
    assert last["trainloss"] == pytest.approx(objective)
    assert last["trainkkt_violation"] < 1e-9
    assert last["trainrow_edges"] == reference.edge_count(model.adjacency())


def test_a_trainer_that_ends_first_warns_then_and_on_every_use(train):
    data = MatrixNormalDataModule()
    with pytest.warns(ConvergenceWarning, match="needs 2 whole passes over the data, and has had 1"):
        model = train(MatrixNSModule(0.01), data, max_epochs=1)
    with pytest.raises(RuntimeError, match="no graph yet"):
        model.adjacency()
    with pytest.warns(ConvergenceWarning, match="Trainer stopped before the graph converged: the KKT violation"):
        model = train(MatrixNSModule(0.01), data, max_epochs=2)
    with pytest.warns(ConvergenceWarning, match="this graph may be wrong"):
        model.adjacency()


def test_fitting_again_forgets_the_old_data(train, x, tensor3):
    model = train(train(MatrixNSModule(0.1), TensorDataModule(x)), TensorDataModule(tensor3))
    torch.testing.assert_close(model.coef(), torchmgm.fit(tensor3, 0.1).coef())


def test_a_spent_trainer_keeps_the_graph_and_says_so(trainer, x):
    run, model = trainer(max_epochs=4), MatrixNSModule(0.5)
    run.fit(model, TensorDataModule(x))
    with pytest.warns(ConvergenceWarning, match="took no step"):
        run.fit(model, TensorDataModule(x))
    assert model.converged


def test_validation_reports_the_held_out_error(train, trainer, x):
    model = train(MatrixNSModule(0.1), DataLoader(x[:7], 4))
    (scores,) = trainer().validate(model, DataLoader(x[7:], 2), verbose=False)
    for mode, label in enumerate(("row", "col")):
        design = reference.stacked(reference.scaled(x[7:], like=x[:7]), mode)
        expected = ((design - design @ reference.lasso_coef(x[:7], 0.1, mode).T) ** 2).mean()
        assert scores[f"val/{label}_error"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="no samples are held out"):
        trainer().validate(model, TensorDataModule(x))
    with pytest.raises(RuntimeError, match="nothing to validate"):
        trainer().validate(MatrixNSModule(0.1), DataLoader(x))


def test_held_out_samples_stay_out_of_training(train, trainer, x):
    data = TensorDataModule(x, val_size=3)
    kept, held_out = (torch.cat(list(loader)) for loader in (data.train_dataloader(), data.val_dataloader()))
    assert sorted(torch.cat([kept, held_out])[:, 0, 0].tolist()) == sorted(x[:, 0, 0].tolist())
    model = train(MatrixNSModule(0.1), data)
    torch.testing.assert_close(model.coef(), torchmgm.fit(kept, 0.1).coef())
    assert trainer().validate(model, data, verbose=False)[0]["val/loss"] > 0


def test_the_simulated_datamodule_knows_its_truth():
    data, drawn = MatrixNormalDataModule(9, 10, 20, seed=4), torchmgm.simulate(9, 10, 20, seed=4)
    torch.testing.assert_close(data.trials.data, drawn.data)
    assert torch.equal(data.true_adjacency("col"), drawn.true_adjacency("col"))


def test_the_download_is_opt_in(uci_archive, monkeypatch):
    asked = []
    monkeypatch.setattr(download, "download_uci", lambda target: asked.append(target) or uci_archive)
    with pytest.raises(ValueError, match="download=True"):
        EEGDataModule()
    assert len(EEGDataModule(subject="co2c0000337", condition="S1 obj", download=True).trials) == 10
    assert asked == [download.default_cache()]


def test_an_unknown_subject_lists_the_known_ones(train, uci_archive):
    with pytest.raises(ValueError, match=r"co2a0000364.*co2c0000337"):
        train(MatrixNSModule(0.1), EEGDataModule(uci_archive, subject="nobody"))


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        (lambda x: DataLoader(x.masked_fill(x == x[7, 2, 1], torch.inf), 3), "infinity at sample 7 .*, row 2, col 1"),
        (lambda x: TensorDataModule(x.masked_fill(x == x[7, 2, 1], torch.nan)), "NaN in the data at sample 7, row 2"),
        (lambda x: DataLoader(x[:, 0], 3), r"shape \(n, p, q, ...\), got \(3, 6\)"),
        (lambda x: DataLoader([x[0], x[1, :5]]), r"shape \(5, 6\), but earlier ones had \(8, 6\)"),
        (lambda x: DataLoader(x[:1]), "needs at least 2 samples"),
        (lambda x: DataLoader(["text"]), "a batch must be a tensor"),
        (lambda x: DataLoader([{"x": x[0], "more": {"y": x[1]}}]), "has several: x, more.y"),
        (lambda x: DataLoader([{"label": 1}]), "has none among label"),
        (lambda x: [DataLoader(x[:6], 3), DataLoader(x[6:], 3)], "one training loader"),
        (lambda x: iter(x.split(4)), "iterable more than once"),
    ],
)
def test_bad_batches_name_the_cause(train, x, loader, message):
    with pytest.raises((ValueError, TypeError), match=message):
        train(MatrixNSModule(0.1), loader(x))


def test_bad_options_fail_at_once(train, x):
    with pytest.raises(ValueError, match="lam must be non-negative"):
        MatrixNSModule(-0.1)
    with pytest.raises(ValueError, match="takes no precision='bf16-true'"):
        train(MatrixNSModule(0.1), DataLoader(x), precision="bf16-true")


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_the_trainers_precision_does_not_round_the_graph(train, x, precision):
    model = train(MatrixNSModule(0.1), DataLoader(x, 6), precision=precision)
    torch.testing.assert_close(model.coef(), torchmgm.fit(x, 0.1).coef())


def test_loaders_that_lose_or_change_samples_are_reported(train, x):
    with pytest.warns(DataWarning, match="drop_last"):
        train(MatrixNSModule(0.1), DataLoader(x, 5, drop_last=True))
    with pytest.warns(DataWarning, match="met different samples"):
        train(
            MatrixNSModule(0.1),
            DataLoader(x, 3, True, generator=torch.Generator().manual_seed(0)),
            limit_train_batches=2,
        )


def test_a_constant_channel_is_named(train, x):
    x[:, 2] = 3.3
    with pytest.warns(DataWarning, match="without edges: row C"):
        model = train(MatrixNSModule(0.01), TensorDataModule(torchmgm.Trials(x, [list("ABCDEFGH")]), 5))
    assert model.graph(rule="or").degree["C"] == 0
    assert model.coef().isfinite().all()


def test_the_lightning_namespace_has_its_own_classes(train, x):
    other = torchmgm.lightning
    model = train(other.MatrixNSModule(0.1), other.TensorDataModule(x, 5), package=lightning.pytorch)
    assert isinstance(model, lightning.pytorch.LightningModule)
    torch.testing.assert_close(model.coef(), torchmgm.fit(x, 0.1).coef())
    assert train(other.MatrixNSModule(0.1), other.MatrixNormalDataModule(p=9, q=8), package=lightning.pytorch).converged
