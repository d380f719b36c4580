"""fit_group: the population's graph on NetSim, and what each subject gains by borrowing, beside two peers.

The peers are slow, so they run on ten subjects: on three NetSim simulations, and on one repeat of two settings.
"""

import warnings

import numpy as np
import pandas as pd
from common import Row, Setting, Study, grid, panels
from subjects import gglasso_graphs, netsim, netsim_numbers, nilearn_graphs, recording, varied_precisions

import torchmgm
from torchmgm.metrics import f1

PEERS = {"nilearn": nilearn_graphs, "GGLasso": gglasso_graphs}
FEW, PEER_SIMULATIONS = 10, (1, 2, 8)
COLUMNS = ["lone", "borrowed"]


def subject_scores(subjects: list[np.ndarray], truths: list[np.ndarray]) -> tuple[torchmgm.GroupResult, Row]:
    group = torchmgm.fit_group(subjects)
    graphs = {"lone": [torchmgm.fit(x[None]) for x in subjects], "borrowed": group.subjects.values()}
    return group, {name: mean_f1([result.adjacency() for result in each], truths) for name, each in graphs.items()}


def mean_f1(graphs: list[np.ndarray], truths: list[np.ndarray]) -> float:
    return float(np.mean([f1(graph, truth) for graph, truth in zip(graphs, truths, strict=True)]))


def on_netsim(number: int, with_peers: bool) -> Row:
    subjects, truth = netsim(number)
    few = subjects[:FEW]
    group, scores = subject_scores(few, [truth] * FEW)
    row = {"simulation": number, "group of 50": f1(torchmgm.fit_group(subjects).adjacency(), truth)}
    row |= {"group of 10": f1(group.adjacency(), truth)} | scores
    for name, peer in PEERS.items() if with_peers and number in PEER_SIMULATIONS else ():
        row[f"{name} of 10"] = f1(np.mean(peer(few), 0) > 0.5, truth)
    return row


def simulated(setting: Setting, seed: int, with_peers: bool = False) -> list[Row]:
    random = np.random.default_rng(seed)
    truths = varied_precisions(random, 20, FEW, setting["own share"])
    subjects = [recording(random, truth, setting["length"]) for truth in truths]
    peers = {name: mean_f1(peer(subjects), truths) for name, peer in PEERS.items() if with_peers}
    return [subject_scores(subjects, truths)[1] | peers]


if __name__ == "__main__":
    study = Study.from_command_line("group_graphs", __doc__, repeats=3)
    warnings.simplefilter("ignore", torchmgm.DataWarning)
    settings = grid(**{"own share": [0, 0.2, 0.5], "length": [100, 300]})
    means = study.write_table(study.run(simulated, settings), ["own share", "length"], COLUMNS)
    if not study.quick:
        rows = pd.DataFrame(setting | simulated(setting, study.seed, with_peers=True)[0] for setting in settings[2:4])
        study.write_table(rows, ["own share", "length"], [*COLUMNS, *PEERS], "_peers")
    rows = pd.DataFrame(on_netsim(number, not study.quick) for number in ([27] if study.quick else netsim_numbers()))
    rows = pd.concat([rows, rows.assign(simulation="mean")])
    real = study.write_table(rows, ["simulation"], list(rows.columns[1:]), "_netsim")
    figure, ((left, right),) = panels(1, 2, sharey=True)
    means.plot.bar(ax=left, ylabel="F1", title="simulated subjects")
    real.loc["mean"].plot.bar(ax=right, title="NetSim")
    study.write_figure(figure)
