"""Recover a known graph from simulated matrices, and draw it: ``python examples/simulated.py``."""

import matplotlib.pyplot as plt

import torchmgm
from torchmgm import metrics, plot

samples = torchmgm.simulate(n=40, p=30, q=30, row="hub", col="band", seed=0)
truth = samples.true_adjacency("row")

result = torchmgm.fit(samples)
print(result)
print(f"F1 of the row graph: {metrics.f1(result.adjacency('row'), truth):.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
plot.network(result.graph("row"), left)
plot.roc(torchmgm.path(samples, "row"), truth, right, estimate=result.adjacency("row"))
figure.savefig("simulated.png")
print("Drew simulated.png")
