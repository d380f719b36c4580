"""The module, DataModules and callbacks for ``lightning.pytorch``, whose Trainer rejects the other kind."""

try:
    import lightning.pytorch as pl
except ImportError as error:
    raise ImportError("torchmgm.lightning needs the lightning package: pip install lightning") from error

from torchmgm._training.datamodules import EEGData, MatrixNormalData, TensorData
from torchmgm._training.module import MatrixNS

__all__ = ["EEGDataModule", "MatrixNSModule", "MatrixNormalDataModule", "TensorDataModule"]


class MatrixNSModule(MatrixNS, pl.LightningModule):  # type: ignore[misc]
    __doc__ = MatrixNS.__doc__


class TensorDataModule(TensorData, pl.LightningDataModule):  # type: ignore[misc]
    __doc__ = TensorData.__doc__


class MatrixNormalDataModule(MatrixNormalData, pl.LightningDataModule):  # type: ignore[misc]
    __doc__ = MatrixNormalData.__doc__


class EEGDataModule(EEGData, pl.LightningDataModule):  # type: ignore[misc]
    __doc__ = EEGData.__doc__
