"""TensorBoard callbacks for ``pytorch_lightning``. ``torchmgm.lightning`` has them for ``lightning.pytorch``."""

import pytorch_lightning as pl

from torchmgm.callbacks._graphs import GraphLogging
from torchmgm.callbacks._support import SupportPathLogging

__all__ = ["GraphLogger", "SupportPathLogger"]


class GraphLogger(GraphLogging, pl.Callback):
    __doc__ = GraphLogging.__doc__


class SupportPathLogger(SupportPathLogging, pl.Callback):
    __doc__ = SupportPathLogging.__doc__
