"""Whitening against the paper's estimator, and the ways of choosing a graph against the best possible."""

from common import MODES, PAPER_GRAPHS, PAPER_LAMS, SIZES, Row, Setting, Study, grid, panels

import torchmgm
from torchmgm import metrics

PIPELINES = {
    "default": {},
    "fdr": {"fdr": 0.1, "whiten": True},
    "ebic": {"select": "ebic", "whiten": True},
    "cv whitened": {"select": "cv", "whiten": True},
    "cv": {"select": "cv"},
}


def repeat(setting: Setting, seed: int) -> list[Row]:
    data, rows = torchmgm.simulate(**setting, seed=seed), []
    fits = {name: torchmgm.fit(data, **options) for name, options in PIPELINES.items()}
    for mode in MODES:
        truth, row = data.true_adjacency(mode), {"mode": mode}
        for name, whiten in (("plain", False), ("whitened", True)):
            path = torchmgm.path(data, mode, PAPER_LAMS, whiten=whiten)
            graphs = [path.adjacency(step) for step in range(len(path))]
            row[name] = metrics.partial_auc(*metrics.roc(graphs, truth))
        row |= {"gain": row["whitened"] - row["plain"], "best": max(metrics.f1(graph, truth) for graph in graphs)}
        rows.append(row | {name: metrics.f1(result.adjacency(mode), truth) for name, result in fits.items()})
    return rows


if __name__ == "__main__":
    study = Study.from_command_line("default_pipeline", __doc__)
    rows = study.run(repeat, grid(SIZES, variances=["heterogeneous", "homogeneous"], col=[*PAPER_GRAPHS, "ar1"]))
    by = ["variances", "mode", "col", "p", "q"]
    auc = study.write_table(rows, by, ["plain", "whitened", "gain"], "_auc")
    f1 = study.write_table(rows, by, ["best", *PIPELINES], "_f1")
    shares = f1[list(PIPELINES)].div(f1["best"], axis=0)
    print(f"smallest gain in partial AUC from whitening: {auc['gain'].min():+.3f}")
    lead = f1["default"] - f1[["cv", "cv whitened"]].max(axis=1)
    print(f"smallest lead of the default over cross-validation: {lead.min():+.3f}")
    print("F1 as a share of the best on the whitened path:", shares.agg(["min", "mean"]).round(3), sep="\n")

    figure, ((left, right),) = panels(1, 2)
    left.axline((0.5, 0.5), slope=1, color="grey", linewidth=0.8)
    left.plot(auc["plain"], auc["whitened"], ".")
    left.set(xlabel="partial AUC, plain", ylabel="partial AUC, whitened")
    right.boxplot(shares, tick_labels=[name.replace(" ", "\n") for name in PIPELINES], whis=(0, 100))
    right.set(ylabel="F1 over the path's best")
    study.write_figure(figure)
