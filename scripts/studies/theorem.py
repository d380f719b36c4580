"""The paper's theorem: the chance of recovering the row graph exactly depends on nq / log p.

The rows are a chain, which meets the incoherence condition, and the columns are correlated. The
penalty is of the theorem's order, 3 √(log p / nq).
"""

import math

import torch
from common import Row, Setting, Study, grid, panels

import torchmgm


def repeat(setting: Setting, seed: int) -> list[Row]:
    p, q = setting["p"], setting["q"]
    n = max(1, round(setting["nq / log p"] * math.log(p) / q))
    data = torchmgm.simulate(n, p, q, "ar1", "ar1", row_rho=0.4, col_rho=0.3, seed=seed)
    result = torchmgm.fit(data, 3 * math.sqrt(math.log(p) / (n * q)), scale="none", modes="row")
    return [{"exact": float(torch.equal(result.adjacency(), data.true_adjacency()))}]


if __name__ == "__main__":
    study = Study.from_command_line("theorem", __doc__)
    ratios = [{"nq / log p": ratio} for ratio in (25, 50, 75, 100, 125, 150, 175, 200, 250, 300)]
    rows = study.run(repeat, grid(ratios, p=[20, 50, 200], q=[5, 20]))
    means = study.write_table(rows, ["p", "q", "nq / log p"], ["exact"])
    figure, axes = panels(1, 1)
    for (p, q), part in means.groupby(["p", "q"]):
        axes[0, 0].plot(part.index.get_level_values(2), part["exact"], marker=".", label=f"p = {p}, q = {q}")
    axes[0, 0].set(xlabel="nq / log p", ylabel="chance of exact recovery")
    axes[0, 0].legend(fontsize=7)
    study.write_figure(figure)
