"""Section 5 of the paper: scalp graphs at three densities, the region table and the temporal graph."""

import itertools

import networkx as nx
import pandas as pd
from common import Study, panels, uci_archive
from tqdm import tqdm

import torchmgm
from torchmgm import metrics, plot

DENSITIES = (0.15, 0.10, 0.05)
SCALES = {"ns": "standardize", "gemini": "center"}
REGIONS = [
    ("left", "left"),
    ("middle", "middle"),
    ("right", "right"),
    ("left", "middle"),
    ("middle", "right"),
    ("left", "right"),
]
# The first and last reproduce the paper's table; the second is the estimator that its text describes.
TABLE = [("ns", "center", 1.49), ("ns", "standardize", 0.0313), ("gemini", "center", 0.69)]
TEMPORAL_LAM = 4.0 / 64  # the paper's 4.0, for a loss of 1/(2np) rather than 1/(2n)


def scalp_graphs(study: Study, trials: torchmgm.Trials) -> None:
    densities, rows = DENSITIES[-1:] if study.quick else DENSITIES, []
    figure, axes = panels(len(densities), len(SCALES))
    figure.set_size_inches(11, 5.5 * len(densities))
    for ax, (density, method) in zip(
        tqdm(axes.flatten(), study.name), itertools.product(densities, SCALES), strict=True
    ):
        result = torchmgm.fit(trials, density=density, method=method, scale=SCALES[method], modes="row")
        graph = result.graph(statistics=False)
        plot.scalp(graph, ax=ax)
        ax.set_title(f"{method}, density {density}")
        degrees = pd.Series(dict(graph.degree))
        counts = {"edges": graph.size(), "isolated": nx.number_of_isolates(graph), "degree sd": degrees.std()}
        rows.append({"density": density, "method": method, "lam": result.lam()} | counts)
    study.write_figure(figure, "_scalp")
    study.write_table(pd.DataFrame(rows), ["density", "method", "edges", "isolated"], ["lam", "degree sd"], "_scalp")


def region_table(study: Study, trials: torchmgm.Trials) -> None:
    sides, rows = [metrics.scalp_side(name) for name in trials.names[0]], []
    for method, scale, lam in TABLE:
        shares = metrics.connectivity(
            torchmgm.fit(trials, lam, method=method, scale=scale, modes="row").adjacency(), sides
        )
        rows.append({"method": method, "scale": scale, "lam": lam} | {"–".join(pair): shares[pair] for pair in REGIONS})
    study.write_table(pd.DataFrame(rows), ["method", "scale", "lam"], ["–".join(pair) for pair in REGIONS], "_regions")


def temporal_graph(study: Study, trials: torchmgm.Trials) -> None:
    graph = torchmgm.fit(trials, TEMPORAL_LAM, modes="col").graph("col", statistics=False)
    figure, ((ax,),) = panels(1, 1)
    figure.set_size_inches(9, 3.5)
    plot.timeline(graph, ax=ax)
    study.write_figure(figure, "_time")
    print(
        f"temporal graph: {graph.size()} edges, {sum(abs(a - b) == 1 for a, b in graph.edges)} between adjacent times"
    )


if __name__ == "__main__":
    study = Study.from_command_line("eeg", __doc__)
    trials = torchmgm.load(uci_archive(), subject="co2c0000337", condition="S1 obj")
    for part in (scalp_graphs, region_table, temporal_graph):
        part(study, trials)
