import re
import struct

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

import torchmgm
from torchmgm import MatrixNSModule, TensorDataModule


@pytest.mark.filterwarnings("ignore::torchmgm.SelectionWarning")
@pytest.mark.parametrize("options", [{"lam": (0.1, 0.2)}, {}, {"select": "cv-node"}], ids=str)
def test_the_default_checkpoint_loads_with_no_data_and_no_pickle(train, x, tmp_path, options):
    trials = torchmgm.Trials(x, [list("abcdefgh")], {"a": (0, 1, 2)})
    model = train(MatrixNSModule(**options), TensorDataModule(trials, 5), enable_checkpointing=True)
    (file,) = tmp_path.glob("checkpoints/*.ckpt")
    loaded = MatrixNSModule.load_from_checkpoint(file, weights_only=True)
    assert loaded.converged
    assert torch.equal(loaded.coef("col"), model.coef("col"))
    assert loaded.graph().adj == model.graph().adj
    assert loaded.graph().nodes["a"]["z"] == 2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{"lam": 0.02}, {"lam": 0.02, "whiten": True}, {"select": "cv"}], ids=str)
def test_a_run_resumes_to_the_same_graph_from_every_step_and_epoch(train, tmp_path, options):
    x = torchmgm.simulate(9, 20, 8).data
    data, expected = TensorDataModule(x, 3, shuffle=True), torchmgm.fit(x, **options)
    savers = [
        ModelCheckpoint(tmp_path, "s{step}", save_top_k=-1, every_n_train_steps=1),
        ModelCheckpoint(tmp_path, "e{epoch}", save_top_k=-1),
    ]
    train(MatrixNSModule(**options), data, callbacks=savers, enable_checkpointing=True)
    files = list(tmp_path.glob("*.ckpt"))
    assert len(files) > 10
    for file in files:
        resumed = train(MatrixNSModule(**options), data, ckpt_path=file)
        assert resumed.converged, file
        torch.testing.assert_close(resumed.coef(), expected.coef(), atol=1e-7, rtol=0)
        assert torch.equal(resumed.adjacency("col"), expected.adjacency("col"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("steps", [1, 3, 4, 7])
def test_a_run_cut_off_by_max_steps_resumes(trainer, train, x, tmp_path, steps):
    run, data = trainer(max_steps=steps), TensorDataModule(x, 4)
    run.fit(MatrixNSModule(0.02), data)
    run.save_checkpoint(tmp_path / "cut.ckpt")
    resumed = train(MatrixNSModule(0.02), data, ckpt_path=tmp_path / "cut.ckpt")
    torch.testing.assert_close(resumed.coef(), torchmgm.fit(x, 0.02).coef())


def test_a_checkpoint_is_never_passed_off_as_another_penaltys(train, x, tmp_path):
    train(MatrixNSModule(0.1), TensorDataModule(x), enable_checkpointing=True)
    with pytest.raises(ValueError, match=r"other settings: lam=0\.1, not 0\.2"):
        MatrixNSModule.load_from_checkpoint(next(tmp_path.glob("checkpoints/*")), lam=0.2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("harm", ["empty", "cut", "text", "a flipped bit", "another model's", "a part missing"])
def test_a_damaged_checkpoint_is_named(package, train, x, tmp_path, harm):
    pl, ours = package
    model = train(ours.MatrixNSModule(0.1), ours.TensorDataModule(x), package=pl, enable_checkpointing=True)
    (file,) = tmp_path.glob("checkpoints/*.ckpt")
    content, stored = file.read_bytes(), torch.load(file)
    value = struct.pack("d", model.coef().max())
    if harm == "another model's":
        torch.save(stored | {"state_dict": {"weight": torch.ones(2)}}, file)
    elif harm == "a part missing":
        del stored["state_dict"]["_learner._extra_state"]["choices"]
        torch.save(stored, file)
    else:
        flipped = content.replace(value, bytes([value[0] ^ 1]) + value[1:])
        file.write_bytes({"empty": b"", "cut": content[:-900], "text": b"text", "a flipped bit": flipped}[harm])
    with pytest.raises(ValueError, match=f"{re.escape(str(file))} is damaged"):
        ours.MatrixNSModule.load_from_checkpoint(file)
    with pytest.raises(ValueError, match=f"{re.escape(str(file))} is damaged"):
        train(ours.MatrixNSModule(0.1), ours.TensorDataModule(x), ckpt_path=file, package=pl)


def test_a_missing_checkpoint_is_not_called_damaged(tmp_path):
    with pytest.raises(FileNotFoundError):
        MatrixNSModule.load_from_checkpoint(tmp_path / "none.ckpt")


def test_a_fresh_run_drops_the_settings_of_a_resumed_one(train, x, tmp_path):
    train(MatrixNSModule(latent=0), TensorDataModule(x), enable_checkpointing=True)
    model = train(MatrixNSModule(), TensorDataModule(x), ckpt_path=next(tmp_path.glob("checkpoints/*")))
    assert model.result().settings["latent"] == 0
    assert train(model, TensorDataModule(x)).result().settings == torchmgm.fit(x).settings
