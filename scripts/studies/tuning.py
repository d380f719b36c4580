"""Section 4.3 of the paper: node-by-node cross-validation against the ROC curve of one global penalty."""

import numpy as np
from common import MODES, PAPER_GRAPHS, PAPER_LAMS, SIZES, Row, Setting, Study, grid, panel_grid
from comparison import tpr_at

import torchmgm
from torchmgm import metrics

FPR_GRID = np.linspace(0, 0.4, 41)
PROCEDURES = {"individual": "cv-node", "global": "cv"}


def repeat(setting: Setting, seed: int) -> list[Row]:
    data, rows = torchmgm.simulate(**setting, seed=seed), []
    fits = {name: torchmgm.fit(data, select=select, lams=PAPER_LAMS) for name, select in PROCEDURES.items()}
    for mode in MODES:
        truth = data.true_adjacency(mode)
        curve = metrics.roc(torchmgm.path(data, mode, PAPER_LAMS), truth)
        row: Row = {"mode": mode, "curve": tpr_at(FPR_GRID, *curve)}
        for name, result in fits.items():
            found = metrics.recovery(result.adjacency(mode), truth)
            row |= {f"{name} FPR": found.fpr, f"{name} TPR": found.tpr}
        rows.append(row | {"above the curve": row["individual TPR"] - tpr_at(row["individual FPR"], *curve).item()})
    return rows


if __name__ == "__main__":
    study = Study.from_command_line("tuning", __doc__)
    rows = study.run(repeat, grid(SIZES, col=PAPER_GRAPHS))
    rates = [f"{name} {rate}" for name in PROCEDURES for rate in ("FPR", "TPR")]
    study.write_table(rows, ["mode", "col", "p", "q"], [*rates, "above the curve"])
    for mode, part in rows.dropna().groupby("mode"):
        figure, cells = panel_grid(part, ["col"], ["p", "q"])
        for ax, cell in cells:
            ax.plot(FPR_GRID, np.mean(cell["curve"].tolist(), axis=0), color="black", label="one penalty")
            for name in PROCEDURES:
                ax.plot(cell[f"{name} FPR"].mean(), cell[f"{name} TPR"].mean(), "o", label=f"{name} cross-validation")
        cells[0][0].legend(fontsize=8)
        figure.supxlabel("false positive rate")
        figure.supylabel(f"true positive rate, {mode} graph")
        study.write_figure(figure, f"_{mode}")
