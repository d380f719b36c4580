"""The default pipeline on every real recording."""

import re

import numpy as np
import pytest
import torch

import torchmgm
from tests import reference
from torchmgm.plot._electrodes import standard_place


@pytest.mark.parametrize("subject", ["co2c0000337", "co2a0000364"])
def test_whitened_graphs_repeat_better_on_other_trials(uci_archive, subject):
    sets = [torchmgm.load(uci_archive, subject, condition) for condition in ("S1 obj", "S2 match")]

    def overlap(whiten):
        first, second = (torchmgm.fit(each, density=0.1, whiten=whiten, modes="row").adjacency() for each in sets)
        return (first & second).sum() / (first | second).sum()

    assert overlap(True) > overlap(False) + 0.1


def test_epochs_that_lost_most_of_their_rank_say_so_and_still_give_a_local_graph(data_dir):
    with pytest.warns(torchmgm.DataWarning, match="pooling 33 conditions"):
        trials = torchmgm.load(data_dir / "mne" / "preproc_S1.fif")
    assert torch.linalg.matrix_rank(trials.data[0], rtol=1e-4) < 16  # of 31
    with pytest.warns(torchmgm.SelectionWarning) as caught:
        result = torchmgm.fit(trials)
    messages = " ".join(str(each.message) for each in caught)
    assert re.search("any row graph.*ICA components.*any col graph.*low-pass filter at 50 Hz", messages)
    places = torch.tensor([trials.positions[name] for name in trials.names[0]])
    distances, edges = torch.cdist(places, places), result.adjacency()
    assert 31 < reference.edge_count(edges) < 93
    assert distances[edges].mean() < 0.7 * distances.mean()
    assert (result.coef()[edges] > 0).double().mean() > 0.75  # the reference's negative edges are gone
    assert result.adjacency("col").diagonal(1).all()
    assert reference.edge_count(result.adjacency("col")) == 500


@pytest.mark.filterwarnings("ignore::torchmgm.DataWarning")
def test_recordings_cleaned_by_ica_give_tested_graphs_of_nearby_electrodes(data_dir):
    study = np.load(data_dir / "eegmat" / "eegmat.npz")
    places = torch.tensor([standard_place(name) for name in study["ch_names"]])
    distances, results = torch.cdist(places, places), [torchmgm.fit(x[None]) for x in study["x"][:8, 0]]
    assert [result.lam() for result in results] == [None] * 8
    assert any(result.latent().numel() for result in results)
    assert np.mean([distances[result.adjacency()].mean() for result in results]) < 0.65 * distances.mean()


def test_serology_joins_the_spike_protein_to_its_parts(data_dir):
    result = torchmgm.fit(torchmgm.load(data_dir / "serology" / "COVID19_data.npy"))
    spike, receptor_binding_domain, s1 = 0, 1, 3
    antigens = result.graph("row")
    assert antigens.edges[receptor_binding_domain, s1]["partial_correlation"] > 0.3
    assert antigens.edges[spike, s1]["partial_correlation"] > 0.3
    assert 11 <= result.graph("col").size() < 40


@pytest.mark.filterwarnings("ignore::torchmgm.DataWarning")
@pytest.mark.parametrize("source", ["uci/smni_eeg_data.tar.gz", "uci_odd", "uci_csv"])
def test_every_eeg_file_gives_a_graph_of_nearby_electrodes(data_dir, source):
    result = torchmgm.fit(torchmgm.load(data_dir / source), modes="row")
    assert result.coef().isfinite().all()
    placed = [node for node, name in enumerate(result.names()) if standard_place(name)]
    places = torch.tensor([standard_place(result.names()[node]) for node in placed])
    distances, edges = torch.cdist(places, places), result.adjacency()[placed][:, placed]
    assert reference.edge_count(edges) > 20  # the CSV folder has only four trials
    assert distances[edges].mean() < 0.55 * distances.mean()
