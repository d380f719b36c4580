"""The whitener that the data choose against the dense one: on the paper's grid, and on real EEG."""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from common import MODES, PAPER_GRAPHS, SIZES, Row, Setting, Study, data_path, grid, panels, uci_archive

import torchmgm
from torchmgm import metrics

WHITENERS = {"auto": "auto", "dense": True}


def on_the_grid(setting: Setting, seed: int) -> list[Row]:
    data = torchmgm.simulate(**setting, seed=seed)
    auto, dense, tested = (torchmgm.fit(data, **options) for options in ({}, {"whiten": True}, {"fdr": 0.1}))
    rows = []
    for mode in MODES:
        ours, theirs, found = (
            metrics.recovery(each.adjacency(mode), data.true_adjacency(mode)) for each in (auto, dense, tested)
        )
        chosen = float(auto.settings["whiten"] is not True)
        rows.append({"mode": mode, "series": chosen, "F1": ours.f1, "gain": ours.f1 - theirs.f1, "FDP": found.fdp})
    return rows


def trial_sets(quick: bool) -> Iterator[tuple[str, list[list[torch.Tensor]]]]:
    """For each source, each subject's disjoint sets of trials."""
    rest = torch.from_numpy(np.load(data_path("eegmat/eegmat.npz"))["x"])[: 2 if quick else 36, 0, :, :3500]
    yield "eegmat", [list(person.unflatten(1, (2, 7, 250)).permute(1, 2, 0, 3)) for person in rest]
    if not quick:
        subjects, conditions = ("co2c0000337", "co2a0000364"), ("S1 obj", "S2 match", "S2 nomatch")
        yield "UCI", [[torchmgm.load(uci_archive(), who, what).data for what in conditions] for who in subjects]


def on_real_eeg(quick: bool) -> pd.DataFrame:
    rows = []
    for (source, people), (name, whiten) in itertools.product(trial_sets(quick), WHITENERS.items()):
        for own, other in zip(people, people[1:] + people[:1], strict=True):
            row, half = {"data": source, "whitener": name}, own[0].shape[1] // 2
            for label, options in (("default", {}), ("density 0.1", {"density": 0.1})):
                graphs = [torchmgm.fit(x, whiten=whiten, modes="row", **options).adjacency() for x in own]
                overlaps = [(a & b).sum() / (a | b).sum() for a, b in itertools.combinations(graphs, 2)]
                row[f"overlap, {label}"] = torch.stack(overlaps).mean().item()
            splices = (torch.cat([a[:, :half], b[:, half:]], 1) for a, b in zip(own, other, strict=True))
            pvalues = [torchmgm.fit(x, fdr=0.1, whiten=whiten, modes="row").pvalues()[:half, half:] for x in splices]
            rows.append(row | {"impossible p < 0.05": (torch.stack(pvalues) < 0.05).double().mean().item()})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    study = Study.from_command_line("series", __doc__, repeats=50)
    rows = study.run(on_the_grid, grid(SIZES, variances=["heterogeneous", "homogeneous"], col=[*PAPER_GRAPHS, "ar1"]))
    means = study.write_table(rows, ["variances", "mode", "col", "p", "q"], ["series", "F1", "gain", "FDP"])
    print(f"smallest gain in F1: {means['gain'].min():+.3f}; mean FDP at fdr=0.1: {means['FDP'].mean():.3f}")
    warnings.simplefilter("ignore", torchmgm.DataWarning)
    real = on_real_eeg(study.quick)
    study.write_table(real, ["data", "whitener"], list(real.columns[2:]), "_eeg")

    figure, ((ax,),) = panels(1, 1)
    ax.plot(means["F1"], means["gain"], ".")
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.set(xlabel="F1 of the default", ylabel="gain over whiten=True")
    study.write_figure(figure)
