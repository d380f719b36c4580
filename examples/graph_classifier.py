"""Train an encoder, GraphLayer and a small graph network end to end.

The two classes have the same means and variances, and differ only in their row graph. The same model
with one fixed graph for all samples is reported beside it.
"""

import torch
from torch import Tensor, nn

import torchmgm
from torchmgm.nn import GraphLayer

NODES, TIMES, WIDTH = 12, 96, 16


def draw(count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Class 0 joins its nodes in a chain. Class 1 is the same chain over another order of the nodes."""
    x = torchmgm.simulate(count, NODES, TIMES, "ar1", "ar1", row_rho=0.4, col_rho=0.8, seed=seed).data.float()
    labels = torch.arange(count) % 2
    x[labels == 1] = x[labels == 1][:, torch.arange(NODES) * 5 % NODES]
    return x, labels


class Classifier(nn.Module):
    def __init__(self, fixed_graph: Tensor | None = None) -> None:
        super().__init__()
        self.encoder = nn.Conv2d(1, 1, (1, 5))  # one filter over time, shared by the nodes
        self.graph = GraphLayer(lam=0.1, per_sample=True)
        self.fixed_graph = fixed_graph
        self.embed = nn.Linear(TIMES - 4, WIDTH)
        self.identity = nn.Parameter(torch.randn(NODES, WIDTH))
        self.own, self.neighbours = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.readout = nn.Linear(NODES * WIDTH, 2)

    def forward(self, x: Tensor) -> Tensor:
        features = self.encoder(x[:, None])[:, 0]
        weights = self.graph(features) if self.fixed_graph is None else self.fixed_graph
        nodes = self.identity + 0.1 * self.embed(features)
        return self.readout((self.own(nodes) + self.neighbours(weights @ nodes)).relu().flatten(1))


def held_out_accuracy(model: Classifier, train: tuple[Tensor, Tensor], test: tuple[Tensor, Tensor]) -> float:
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    for _ in range(10):
        for batch in torch.randperm(len(train[0])).split(32):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(train[0][batch]), train[1][batch]).backward()
            optimizer.step()
    with torch.no_grad():
        return (model.eval()(test[0]).argmax(1) == test[1]).float().mean().item()


if __name__ == "__main__":
    torch.manual_seed(0)
    train, test = draw(512, seed=0), draw(512, seed=1)
    pooled = GraphLayer(lam=0.1, learn_lam=False)(train[0])
    model = Classifier()
    print(f"learnt graphs: {held_out_accuracy(model, train, test):.1%} (lam went from 0.1 to {model.graph.lam:.3f})")
    print(f"fixed graph: {held_out_accuracy(Classifier(pooled), train, test):.1%}")
