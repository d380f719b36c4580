"""Train an encoder through GraphLayer to find the one rhythm whose graph tells two classes apart.

Each sample is a faint rhythm under much louder activity at the other frequencies. The classes differ only
in the rhythm's graph, and the classifier sees only a graph, so the encoder's filter learns from the graph's
gradient alone. The layer detached, and a correlation matrix in its place, are reported beside it.
"""

import argparse

import torch
from torch import Tensor, nn

import torchmgm
from torchmgm.nn import GraphLayer

NODES, TIMES, BANDS, LOUDNESS = 8, 256, 4, 3
BAND_OF_FREQUENCY = torch.arange(TIMES // 2 + 1).clamp(max=TIMES // 2 - 1) * BANDS // (TIMES // 2)


def filtered(x: Tensor, gains: Tensor) -> Tensor:
    return torch.fft.irfft(torch.fft.rfft(x) * gains[BAND_OF_FREQUENCY])


def draw(count: int, band: int, seed: int) -> tuple[Tensor, Tensor]:
    """In class 0 the rhythm joins the nodes in a chain. In class 1 the chain takes them in another order."""
    rhythm = torchmgm.simulate(count, NODES, TIMES, "ar1", "empty", row_rho=0.4, variances="homogeneous", seed=seed)
    x, labels = rhythm.data.float(), torch.arange(count) % 2
    x[labels == 1] = x[labels == 1][:, torch.arange(NODES) * 3 % NODES]
    mixing = torch.eye(NODES) + 0.2 * torch.randn(count, NODES, NODES)  # the rest has a new graph in each sample
    carries = (torch.arange(BANDS) == band).float()
    return filtered(x, carries) + filtered(LOUDNESS * mixing @ torch.randn_like(x), 1 - carries), labels


def correlations(x: Tensor) -> Tensor:
    unit = nn.functional.normalize(x - x.mean(-1, keepdim=True), dim=-1)
    return unit @ unit.mT


class Classifier(nn.Module):
    def __init__(self, sparse: bool, detached: bool) -> None:
        super().__init__()
        self.log_gains = nn.Parameter(torch.zeros(BANDS))  # the encoder: one filter, shared by the nodes
        self.graph = GraphLayer(lam=0.05, rule="or", per_sample=True) if sparse else correlations
        self.detached = detached
        self.readout = nn.Linear(NODES * NODES, 2)

    def forward(self, x: Tensor) -> Tensor:
        weights = self.graph(filtered(x, self.log_gains.exp())).triu(1)
        return self.readout((weights.detach() if self.detached else weights).flatten(1))


def held_out_accuracy(model: Classifier, train: tuple[Tensor, Tensor], test: tuple[Tensor, Tensor]) -> float:
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(3):
        for batch in torch.randperm(len(train[0])).split(32):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(train[0][batch]), train[1][batch]).backward()
            optimizer.step()
    with torch.no_grad():
        return (model.eval()(test[0]).argmax(1) == test[1]).float().mean().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    models = {
        "GraphLayer": (True, False),
        "GraphLayer, detached": (True, True),
        "correlations": (False, False),
        "correlations, detached": (False, True),
    }
    scores, found = {name: [] for name in models}, 0
    for seed in range(seeds := parser.parse_args().seeds):
        torch.manual_seed(seed)
        band = int(torch.randint(BANDS, ()))
        train, test = draw(1280, band, 2 * seed), draw(512, band, 2 * seed + 1)
        for name, options in models.items():
            model = Classifier(*options)
            scores[name].append(held_out_accuracy(model, train, test))
            found += name == "GraphLayer" and int(model.log_gains.argmax()) == band
    for name, each in scores.items():
        print(f"{name}: {sum(each) / seeds:.1%} (from {min(each):.1%} to {max(each):.1%})")
    print(f"Through GraphLayer, the encoder favours the right band in {found} of {seeds} seeds.")
