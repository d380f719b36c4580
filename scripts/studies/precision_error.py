"""The error of the row precision against n: maximum likelihood on our graph, GEMINI and flip-flop."""

from common import Row, Setting, Study, grid, panels

import torchmgm

# GEMINI and flip-flop are also given the best penalty of their grid, chosen with the truth in hand.
LAMS = [2.0**-power for power in range(2, 11)]
COLUMNS = ["ns", "gemini ebic", "gemini best", "flipflop ebic", "flipflop best"]


def repeat(setting: Setting, seed: int) -> list[Row]:
    data = torchmgm.simulate(**setting, p=20, q=20, seed=seed)
    truth = data.true_precision()
    truth = truth * truth.inverse().diagonal().mean()

    def error(**options: object) -> float:
        estimate = torchmgm.fit(data, scale="center", modes="row", **options).precision()
        return ((estimate - truth).norm() / truth.norm()).item()

    row = {"ns": error()}
    for method in ("gemini", "flipflop"):
        row[f"{method} ebic"] = error(method=method, lams=LAMS)
        row[f"{method} best"] = min(error(method=method, lam=lam) for lam in LAMS)
    return [row]


if __name__ == "__main__":
    study = Study.from_command_line("precision_error", __doc__, repeats=50)
    means = study.write_table(study.run(repeat, grid(col=["band", "ar1"], n=[10, 40, 160])), ["col", "n"], COLUMNS)
    figure, (axes,) = panels(1, 2, sharey=True)
    for ax, (col, part) in zip(axes, means.groupby("col", sort=False), strict=True):
        ax.loglog(part.index.get_level_values("n"), part, marker=".", label=COLUMNS)
        ax.set(title=f"{col} columns", xlabel="n", ylabel="relative Frobenius error")
    axes[0].legend(fontsize=7)
    study.write_figure(figure)
