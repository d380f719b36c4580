import importlib

import pytest
import pytorch_lightning as pl

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture(params=["pytorch_lightning", "lightning.pytorch"])
def package(request):
    """A Lightning package, and the namespace of our classes for it."""
    ours = "torchmgm" if request.param == "pytorch_lightning" else "torchmgm.lightning"
    return importlib.import_module(request.param), importlib.import_module(ours)


@pytest.fixture
def trainer(tmp_path):
    def make(package=pl, **options):
        return package.Trainer(**QUIET | {"accelerator": "cpu", "default_root_dir": tmp_path} | options)

    return make


@pytest.fixture
def train(trainer):
    def run(module, data, ckpt_path=None, **options):
        trainer(**options).fit(module, data, ckpt_path=ckpt_path)
        return module

    return run
