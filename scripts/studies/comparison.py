"""matrixNS against GEMINI and flip-flop on the same data, by ROC curve, as the paper compares them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import MODES, PAPER_LAMS, Row, Setting, Study, panel_grid
from torch import Tensor

import torchmgm
from torchmgm import metrics

MAX_FPR = 0.15
FPR_GRID = np.linspace(0, MAX_FPR, 31)
# The paper standardises for matrixNS, and gives the other two the raw data.
METHODS = {"ns": "standardize", "gemini": "none", "flipflop": "none"}


def graphs_to_max_fpr(data: Any, mode: str, **options: Any) -> Iterator[Tensor]:
    """The graphs on the paper's grid, from the last empty octave to the first graph beyond ``MAX_FPR``."""
    start, step = 0, 26
    if options.get("method") == "flipflop":  # each penalty is a whole alternation, so solve no more than needed
        octaves = range(4, len(PAPER_LAMS), 4)
        filled = (i for i in octaves if torchmgm.path(data, mode, [PAPER_LAMS[i]], **options).adjacency(0).any())
        start, step = next(filled, len(PAPER_LAMS)) - 3, 2
    for first in range(start, len(PAPER_LAMS), step):
        path = torchmgm.path(data, mode, PAPER_LAMS[first : first + step], **options)
        for index in range(len(path)):
            graph = path.adjacency(index)
            yield graph
            if metrics.recovery(graph, data.true_adjacency(mode)).fpr > MAX_FPR:
                return


def tpr_at(fprs: Any, fpr: Tensor, tpr: Tensor) -> np.ndarray:
    x, y = np.array(sorted([(0, 0), *zip(fpr.tolist(), tpr.tolist(), strict=True), (1, 1)])).T
    return np.interp(fprs, x, y)


def compare(setting: Setting, seed: int, modes: list[str] = MODES) -> list[Row]:
    data, rows = torchmgm.simulate(**setting, seed=seed), []
    for mode in modes:
        row: Row = {"mode": mode}
        for method, scale in METHODS.items():
            curve = metrics.roc(graphs_to_max_fpr(data, mode, method=method, scale=scale), data.true_adjacency(mode))
            row |= {method: metrics.partial_auc(*curve), f"{method} curve": tpr_at(FPR_GRID, *curve)}
        rows.append(
            row | {"ns − gemini": row["ns"] - row["gemini"], "gemini − flipflop": row["gemini"] - row["flipflop"]}
        )
    return rows


def report(study: Study, rows: pd.DataFrame, across: list[str]) -> None:
    """The partial AUCs with their paired differences, and the mean ROC curves."""
    study.write_table(rows, ["mode", "col", *across], [*METHODS, "ns − gemini", "gemini − flipflop"])
    for mode, part in rows.dropna(subset=["ns"]).groupby("mode"):
        figure, cells = panel_grid(part, ["col"], across)
        for ax, cell in cells:
            for method in METHODS:
                curve = np.mean(cell[f"{method} curve"].tolist(), axis=0)
                ax.plot(FPR_GRID, curve, label=f"{method} {cell[method].mean():.3f}")
            ax.legend(title="partial AUC", fontsize=8, title_fontsize=8, loc="lower right")
        figure.supxlabel("false positive rate")
        figure.supylabel(f"true positive rate, {mode} graph")
        study.write_figure(figure, f"_{mode}")
