"""The classes for ``pytorch_lightning``. ``torchmgm.lightning`` binds the same logic to ``lightning.pytorch``."""

import pytorch_lightning as pl

from torchmgm._training.datamodules import EEGData, MatrixNormalData, TensorData
from torchmgm._training.module import MatrixNS


class MatrixNSModule(MatrixNS, pl.LightningModule):
    __doc__ = MatrixNS.__doc__


class TensorDataModule(TensorData, pl.LightningDataModule):
    __doc__ = TensorData.__doc__


class MatrixNormalDataModule(MatrixNormalData, pl.LightningDataModule):
    __doc__ = MatrixNormalData.__doc__


class EEGDataModule(EEGData, pl.LightningDataModule):
    __doc__ = EEGData.__doc__
