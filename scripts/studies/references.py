"""Real EEG under an average reference: false edges across a splice, and overlap with the recorded one."""

import functools

import numpy as np
import torch
from common import Row, Setting, Study, grid, panels, uci_archive
from torch import Tensor

import torchmgm

SUBJECTS, CONDITIONS = ("co2c0000337", "co2a0000364"), ("S1 obj", "S2 match", "S2 nomatch")


@functools.cache
def trials(subject: str, condition: str) -> Tensor:
    return torchmgm.load(uci_archive(), subject, condition).data


def graph(x: Tensor, average: bool = False, **options: float) -> Tensor:
    return torchmgm.fit(x - average * x.mean(1, keepdim=True), modes="row", **options).adjacency()


def share(part: Tensor, whole: Tensor) -> float:
    return ((part & whole).sum() / whole.sum()).item()


def repeat(setting: Setting, seed: int) -> list[Row]:
    """A random half of the electrodes comes from the other person, so no edge joins the halves."""
    rng, own = np.random.default_rng(seed), trials(setting["subject"], setting["condition"])
    other = trials(SUBJECTS[1 - SUBJECTS.index(setting["subject"])], CONDITIONS[rng.integers(3)])
    side = torch.from_numpy(rng.permutation(64) < 32)
    spliced, crossing = torch.where(side[:, None], own, other), side[:, None] != side
    referenced, recorded, averaged = graph(spliced, True), graph(own), graph(own, True)
    return [
        {
            "default crossing": share(crossing, referenced),
            "fdr crossing": share(crossing, graph(spliced, True, fdr=0.1)),
            "kept": share(referenced, graph(spliced)),
            "overlap": share(recorded & averaged, recorded | averaged),
        }
    ]


if __name__ == "__main__":
    study = Study.from_command_line("references", __doc__, repeats=5)
    rows = study.run(repeat, grid(subject=SUBJECTS, condition=CONDITIONS))
    values = ["default crossing", "fdr crossing", "kept", "overlap"]
    study.write_table(rows, ["subject", "condition"], values)
    print(rows[values].mean().round(3))
    for subject in SUBJECTS[: 1 if study.quick else 2]:
        x = torch.cat([trials(subject, condition) for condition in CONDITIONS])
        edges = [int(torchmgm.fit(x[:n], modes="col").adjacency("col").sum()) // 2 for n in (10, 20, 30)]
        print(f"{subject}: edges of the time graph from 10, 20 and 30 trials: {edges}")

    figure, ((ax,),) = panels(1, 1)
    ax.boxplot(rows[values[:2]], tick_labels=["default", "fdr=0.1"], whis=(0, 100))
    ax.set(ylabel="share of edges across the splice")
    study.write_figure(figure)
