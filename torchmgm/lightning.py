"""The module, DataModules and callbacks for ``lightning.pytorch``, whose Trainer rejects the other kind."""

try:
    import lightning.pytorch as pl
except ImportError as error:
    raise ImportError("torchmgm.lightning needs the lightning package: pip install lightning") from error

from torchmgm._training.datamodules import EEGData, MatrixNormalData, TensorData
from torchmgm._training.module import MatrixNS
from torchmgm.callbacks._graphs import GraphLogging
from torchmgm.callbacks._support import SupportPathLogging

__all__ = [
    "EEGDataModule",
    "GraphLogger",
    "MatrixNSModule",
    "MatrixNormalDataModule",
    "SupportPathLogger",
    "TensorDataModule",
]


class MatrixNSModule(MatrixNS, pl.LightningModule):  # type: ignore[misc]
    __doc__ = MatrixNS.__doc__


class TensorDataModule(TensorData, pl.LightningDataModule):  # type: ignore[misc]
    __doc__ = TensorData.__doc__


class MatrixNormalDataModule(MatrixNormalData, pl.LightningDataModule):  # type: ignore[misc]
    __doc__ = MatrixNormalData.__doc__


class EEGDataModule(EEGData, pl.LightningDataModule):  # type: ignore[misc]
    __doc__ = EEGData.__doc__


class GraphLogger(GraphLogging, pl.Callback):  # type: ignore[misc]
    __doc__ = GraphLogging.__doc__


class SupportPathLogger(SupportPathLogging, pl.Callback):  # type: ignore[misc]
    __doc__ = SupportPathLogging.__doc__
