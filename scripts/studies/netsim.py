"""NetSim's fMRI: F1 of one subject and of pooled ones, and the ranking of pairs against Ledoit and Wolf's."""

import numpy as np
from common import Row, Setting, Study, data_path, panels
from sklearn.covariance import LedoitWolf

import torchmgm
from torchmgm import metrics


def ledoit_wolf(series: np.ndarray) -> np.ndarray:
    """Partial correlations, but for their sign."""
    precision = LedoitWolf().fit(series.T / series.std(1)).precision_
    return precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))


def sensitivity(scores: list[np.ndarray], truth: np.ndarray) -> float:
    """The share of true edges that score above the 95th percentile of the false pairs, over all subjects."""
    first, second = np.triu_indices(len(truth), 1)
    sizes, is_edge = abs(np.array(scores))[:, first, second], truth[first, second]
    return (sizes[:, is_edge] > np.percentile(sizes[:, ~is_edge], 95)).mean()


def repeat(setting: Setting, seed: int) -> list[Row]:
    simulation = np.load(data_path(f"netsim/sim{setting['simulation']}.npz"))
    x, truth = simulation["x"], simulation["adjacency"] != 0
    results = [torchmgm.fit(series[None]) for series in x[: setting["subjects"]]]
    row = {
        "F1": np.mean([metrics.f1(result.adjacency(), truth) for result in results]),
        "sensitivity": sensitivity([result.partial_correlations().numpy() for result in results], truth),
        "Ledoit–Wolf": sensitivity([ledoit_wolf(series) for series in x[: len(results)]], truth),
    }
    return [row | {f"F1 of {n}": metrics.f1(torchmgm.fit(x[:n], modes="row").adjacency(), truth) for n in (10, 50)}]


if __name__ == "__main__":
    study = Study.from_command_line("netsim", __doc__, repeats=1)
    study.repeats = 1  # nothing here is random
    numbers = sorted(int(file.stem[3:]) for file in data_path("netsim").glob("sim*.npz"))
    rows = study.run(repeat, [{"simulation": number, "subjects": 5 if study.quick else 50} for number in numbers])
    means = study.write_table(rows, ["simulation"], ["F1", "F1 of 10", "F1 of 50", "sensitivity", "Ledoit–Wolf"])
    print(means.mean().round(3))

    figure, ((ax,),) = panels(1, 1)
    ax.axline((0.5, 0.5), slope=1, color="grey", linewidth=0.8)
    ax.plot(means["Ledoit–Wolf"], means["sensitivity"], ".")
    ax.set(xlabel="sensitivity, Ledoit–Wolf", ylabel="sensitivity, torchmgm")
    study.write_figure(figure)
