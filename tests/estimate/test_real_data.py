"""The default pipeline on every real recording."""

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


def test_cleaned_mne_epochs_give_a_sparse_local_graph_and_a_chain_of_times(data_dir):
    with pytest.warns(torchmgm.DataWarning, match="pooling 33 conditions"):
        trials = torchmgm.load(data_dir / "mne" / "preproc_S1.fif")
    with pytest.warns(torchmgm.SelectionWarning, match="too much is lost for any col graph.*filter"):
        result = torchmgm.fit(trials)
    assert result.lam("row") is None
    assert result.latent("row").shape[1] >= 3  # the rank is 28 of 31
    places = torch.tensor([trials.positions[name] for name in trials.names[0]])
    distances, edges = torch.cdist(places, places), result.adjacency()
    assert 31 < reference.edge_count(edges) < 93
    assert distances[edges].mean() < 0.6 * distances.mean()
    assert result.adjacency("col").diagonal(1).all()
    assert reference.edge_count(result.adjacency("col")) == 500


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
