"""Train on the paper's ten EEG trials, and draw both graphs: ``python examples/eeg.py smni_eeg_data.tar.gz``.

The archive is the small set of the UCI EEG Database, recorded by Henri Begleiter (doi 10.24432/C5TS3D).
"""

import argparse

import matplotlib.pyplot as plt
import pytorch_lightning as pl

from torchmgm import EEGDataModule, MatrixNSModule, metrics, plot
from torchmgm.callbacks import GraphLogger, SupportPathLogger

parser = argparse.ArgumentParser(description="Estimate the electrode and time graphs of the paper's EEG trials.")
parser.add_argument("archive", help="the path of smni_eeg_data.tar.gz")

data = EEGDataModule(parser.parse_args().archive, subject="co2c0000337", condition="S1 obj", batch_size=2)
model = MatrixNSModule(lam=(0.0313, 0.25))
trainer = pl.Trainer(
    accelerator="cpu", max_epochs=100, log_every_n_steps=1, callbacks=[SupportPathLogger(), GraphLogger()]
)
trainer.fit(model, data)

result = model.result()
print(result)
shares = metrics.connectivity(result.adjacency("row"), [metrics.scalp_side(name) for name in result.names("row")])
for first, second in [("left", "left"), ("right", "right"), ("left", "right")]:
    print(f"{first} to {second}: {shares[first, second]:.3f} of the pairs are joined")

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 6), layout="constrained")
plot.scalp(result.graph("row"), left)
plot.timeline(result.graph("col"), right)
figure.savefig("eeg.png", dpi=150)
print("Drew eeg.png. To see the training: tensorboard --logdir lightning_logs")
