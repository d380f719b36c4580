"""GraphLayer on real EEG: rest against mental arithmetic in unseen subjects, beside tangent-space regression."""

import functools

import numpy as np
import torch
from common import Row, Setting, Study, data_path, grid, panels
from nilearn.connectome import ConnectivityMeasure
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from torch import Tensor, nn

from torchmgm.nn import GraphLayer

FOLDS, WINDOW = 6, 500  # four seconds
BAND_EDGES = torch.tensor([4.0, 8.0, 13.0, 20.0, 30.0])  # hertz
BASELINE = "tangent space"


@functools.cache
def windows(count: int) -> tuple[Tensor, Tensor, Tensor, float]:
    """The first ``count`` windows of each recording, their conditions and subjects, and the sampling rate."""
    with np.load(data_path("eegmat/eegmat.npz")) as file:
        x, sfreq = torch.from_numpy(file["x"]).unfold(-1, WINDOW, WINDOW).movedim(-2, 2)[:, :, :count], file["sfreq"]
    subjects, labels, _ = torch.meshgrid(*map(torch.arange, x.shape[:3]), indexing="ij")
    return x.flatten(0, 2), labels.flatten(), subjects.flatten(), float(sfreq)


def tangent_space(x: Tensor, labels: Tensor, subjects: Tensor, train: Tensor) -> Tensor:
    """Logistic regression, with its penalty chosen among the training subjects."""
    series, measure = x.mT.double().numpy(), ConnectivityMeasure(kind="tangent", vectorize=True, standardize=False)
    search = GridSearchCV(LogisticRegression(max_iter=1000), {"C": [0.01, 0.1, 1, 10]}, cv=GroupKFold(3))
    search.fit(measure.fit_transform(list(series[train])), labels[train].numpy(), groups=subjects[train].numpy())
    return torch.from_numpy(search.predict(measure.transform(list(series[~train]))))


def correlations(x: Tensor) -> Tensor:
    unit = nn.functional.normalize(x - x.mean(-1, keepdim=True), dim=-1)
    return unit @ unit.mT


class Network(nn.Module):
    """A gain for each band, a graph of the filtered window, and a linear readout of its edges."""

    def __init__(self, name: str, nodes: int, sfreq: float) -> None:
        super().__init__()
        self.bands = torch.bucketize(torch.fft.rfftfreq(WINDOW, 1 / sfreq), BAND_EDGES, right=True)
        self.log_gains = nn.Parameter(torch.zeros(len(BAND_EDGES) + 1))
        self.graph = correlations if name == "correlations" else GraphLayer(0.05, rule="or", per_sample=True)
        self.detached = name.endswith("detached")
        self.pairs = tuple(torch.triu_indices(nodes, nodes, 1))
        self.readout = nn.Sequential(nn.BatchNorm1d(len(self.pairs[0]), 1e-3, affine=False), nn.LazyLinear(2))

    def forward(self, x: Tensor) -> Tensor:
        with torch.set_grad_enabled(self.training and not self.detached):
            weights = self.graph(torch.fft.irfft(torch.fft.rfft(x) * self.log_gains.exp()[self.bands]))
        return self.readout(weights[:, *self.pairs])


def trained(model: Network, x: Tensor, labels: Tensor, epochs: int) -> Network:
    encoder = [parameter for name, parameter in model.named_parameters() if not name.startswith("readout")]
    groups = [{"params": encoder, "lr": 0.03}, {"params": model.readout.parameters(), "weight_decay": 0.1}]
    optimizer = torch.optim.Adam(groups, lr=0.003)
    for _ in range(epochs):
        for batch in torch.randperm(len(x)).tensor_split(max(1, len(x) // 32)):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x[batch]), labels[batch]).backward()
            optimizer.step()
    return model.eval()


def one_fold(setting: Setting, seed: int) -> list[Row]:
    x, labels, subjects, sfreq = windows(setting["windows"])
    train = subjects % FOLDS != setting["fold"]
    guesses = {BASELINE: tangent_space(x, labels, subjects, train)}
    for name in ("GraphLayer", "GraphLayer, detached", "correlations"):
        torch.manual_seed(seed)
        model = trained(Network(name, x.shape[1], sfreq), x[train], labels[train], setting["epochs"])
        guesses[name] = model(x[~train]).argmax(1)
    return [
        {"model": name, "subject": subject, "accuracy": float(right[subjects[~train] == subject].mean())}
        for name, right in ((name, (guess == labels[~train]).double()) for name, guess in guesses.items())
        for subject in subjects[~train].unique().tolist()
    ]


if __name__ == "__main__":
    study = Study.from_command_line("layer_eeg", __doc__, repeats=3)
    size = {"windows": 1, "epochs": 2} if study.quick else {"windows": 7, "epochs": 10}
    rows = study.run(one_fold, grid([size], fold=range(FOLDS)))
    # The subject is the unit, so the repeats are averaged first.
    rows = rows.groupby(["model", "subject"], sort=False, as_index=False)["accuracy"].mean()
    baseline = rows[rows["model"] == BASELINE].set_index("subject")["accuracy"]
    rows["gain"] = rows["accuracy"] - rows["subject"].map(baseline)
    study.write_table(rows, ["model"], ["accuracy", "gain"])
    figure, ((ax,),) = panels(1, 1)
    by_model = rows.groupby("model", sort=False)["accuracy"].agg(["mean", "sem"])
    ax.errorbar(by_model["mean"], by_model.index, xerr=by_model["sem"], fmt="o")
    ax.axvline(0.5, color="grey", linestyle=":")
    ax.set_xlabel("accuracy in unseen subjects")
    study.write_figure(figure)
