"""Compare eyes open with eyes closed, band by band: ``python examples/bands.py S003R01.edf S003R02.edf``.

The files are one subject's baseline runs in PhysioNet's EEG Motor Movement/Imagery Dataset (Schalk et al. 2004).
"""

import argparse

import matplotlib.pyplot as plt

import torchmgm
from torchmgm import plot

BANDS = ["theta", "alpha", "beta"]

parser = argparse.ArgumentParser(description="Estimate the graphs of partial coherence of two recordings.")
parser.add_argument("open", help="the recording with eyes open")
parser.add_argument("closed", help="the recording with eyes closed")
recordings = {eyes: torchmgm.load(file) for eyes, file in vars(parser.parse_args()).items()}

figure, axes = plt.subplots(2, len(BANDS), figsize=(15, 10), layout="constrained")
for band, column in zip(BANDS, axes.T, strict=True):
    edges = []
    for (eyes, recording), ax in zip(recordings.items(), column, strict=True):
        graph = torchmgm.fit(recording, band=band, fdr=0.05).graph()
        lagged = torchmgm.fit(recording, band=band, fdr=0.05, lagged=True).graph()
        posterior = [pair for pair in graph.edges if all(name.upper().startswith(("P", "O", "I")) for name in pair)]
        print(
            f"{band}, eyes {eyes}: {graph.size()} edges, {len(posterior)} of them parietal or occipital; "
            f"{lagged.size()} lagged edges"
        )
        plot.scalp(graph, ax)
        ax.set_title(f"{band}, eyes {eyes}")
        edges.append({frozenset(pair) for pair in graph.edges})
    print(f"{band}: the two graphs overlap by {len(edges[0] & edges[1]) / len(edges[0] | edges[1]):.2f} (Jaccard)")
figure.savefig("bands.png", dpi=120)
print("Drew bands.png.")
