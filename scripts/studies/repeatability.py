"""How far the row graphs of two disjoint sets of ten real EEG trials overlap, at density 0.10."""

import itertools

import pandas as pd
from common import Study, panels, uci_archive
from tqdm import tqdm

import torchmgm

SUBJECTS = ["co2c0000337", "co2a0000364"]
CONDITIONS = ["S1 obj", "S2 match", "S2 nomatch"]  # ten trials each
VARIANTS = {"plain": False, "whitened": True}

if __name__ == "__main__":
    study = Study.from_command_line("repeatability", __doc__)
    conditions, graphs = CONDITIONS[:2] if study.quick else CONDITIONS, {}
    for subject, condition in tqdm(list(itertools.product(SUBJECTS, conditions)), study.name):
        trials = torchmgm.load(uci_archive(), subject, condition)
        for name, whiten in VARIANTS.items():
            graphs[subject, condition, name] = torchmgm.fit(trials, density=0.1, whiten=whiten, modes="row").adjacency()

    rows = []
    for subject, pair in itertools.product(SUBJECTS, itertools.combinations(conditions, 2)):
        rows.append({"subject": subject, "sets": " and ".join(pair)})
        for name in VARIANTS:
            first, second = (graphs[subject, condition, name] for condition in pair)
            rows[-1][name] = ((first & second).sum() / (first | second).sum()).item()
    means = study.write_table(pd.DataFrame(rows), ["subject", "sets"], list(VARIANTS))
    figure, ((ax,),) = panels(1, 1)
    ax.plot(list(VARIANTS), means.to_numpy().T, marker="o")
    ax.set(ylabel="Jaccard overlap", ylim=(0, 1))
    study.write_figure(figure)
