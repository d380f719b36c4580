"""Training with the callbacks, and reading the event files back."""

import io
from xml.etree import ElementTree

import numpy as np
import pytorch_lightning as pl
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugin_util import markdown_to_safe_html
from tensorboard.plugins.hparams import metadata

from torchmgm.callbacks import GraphLogger, SupportPathLogger


def train(folder, model, data, callbacks=None, *, package=pl, ckpt_path=None, **options):
    defaults = {"max_epochs": 100, "logger": package.loggers.TensorBoardLogger(folder, name="", version="")}
    trainer = package.Trainer(
        accelerator="cpu",
        default_root_dir=folder,
        callbacks=[SupportPathLogger(), GraphLogger()] if callbacks is None else callbacks,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **defaults | options,
    )
    trainer.fit(model, data, ckpt_path=ckpt_path)
    return trainer


class Events:
    def __init__(self, folder):
        self._events = EventAccumulator(str(folder), {"scalars": 0, "images": 0, "tensors": 0}).Reload()
        self.tags = self._events.Tags()

    def scalars(self, tag):
        return [(event.step, event.value) for event in self._events.Scalars(tag)]

    def last(self, tag):
        return self.scalars(tag)[-1][1]

    def images(self, tag):
        events = self._events.Images(tag)
        return [(event.step, np.asarray(Image.open(io.BytesIO(event.encoded_image_string)))) for event in events]

    def table(self, tag):
        """The last table's caption and cells, as TensorBoard renders them."""
        markdown = self._events.Tensors(f"{tag}/text_summary")[-1].tensor_proto.string_val[0]
        page = ElementTree.fromstring(f"<div>{markdown_to_safe_html(markdown)}</div>")
        assert not page.findall(".//td/*"), "a cell holds markup"
        return page.find("p").text, [[cell.text for cell in row] for row in page.findall(".//tbody/tr")]

    def hparams(self):
        """The hyperparameters' values, and the final metrics that the HPARAMS tab has columns for."""
        content = self._events.PluginTagToContent("hparams")
        values = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG]).hparams
        columns = metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG]).metric_infos
        settings = {name: getattr(value, value.WhichOneof("kind")) for name, value in values.items()}
        return settings, {column.name.tag: self.last(column.name.tag) for column in columns}
