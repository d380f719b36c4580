import math

import mne
import networkx as nx
import numpy as np
import pytest
from matplotlib.colors import to_rgba
from scipy.spatial.distance import pdist

import torchmgm
from torchmgm import plot

RED, GREEN, BLUE, GREY = (to_rgba(f"tab:{name}") for name in ("red", "green", "blue", "gray"))


def part(ax, name):
    return next(each for each in ax.collections if each.get_gid() == name)


def places(ax):
    return np.asarray(part(ax, "nodes").get_offsets())


def colours(ax):
    return [tuple(colour) for colour in part(ax, "nodes").get_edgecolors()]


@pytest.mark.parametrize("case", [str, str.upper, str.lower])
def test_every_standard_name_lies_where_mne_puts_it(ax, case):
    montage = mne.channels.make_standard_montage("spherical_1005").get_positions()["ch_pos"]
    x, y, z = np.array(list(montage.values())).T
    expected = np.arctan2(np.hypot(x, y), z) / (np.pi / 2) * np.exp(1j * np.arctan2(y, x))
    plot.scalp(nx.empty_graph(map(case, montage)), ax)
    np.testing.assert_allclose(places(ax) @ [1, 1j], expected, atol=1e-3)


def test_sides_are_coloured_and_unplaced_channels_keep_their_edges(ax):
    plot.scalp(nx.path_graph(["FP1", "cz", "T4", "Fc5.", "nd", "EOG1"]), ax)
    assert colours(ax) == [RED, GREEN, BLUE, RED, GREY, GREY]
    assert (np.linalg.norm(places(ax), axis=1) > 1).tolist() == [False] * 4 + [True] * 2
    ends = np.array([curve[[0, -1]] for curve in part(ax, "edges").get_segments()])
    np.testing.assert_allclose(ends, np.stack([places(ax)[:-1], places(ax)[1:]], 1))


def test_measured_positions_decide_place_and_side_on_a_numbered_cap(ax):
    graph = nx.Graph()
    for name, (x, y, z) in {"E1": (1, 0, 1), "E2": (-1, 0, 0), "E3": (0, 1, 1), "C3": (1, 0, 0)}.items():
        graph.add_node(name, x=x, y=y, z=z)
    graph.add_node("C4")
    plot.scalp(graph, ax)
    np.testing.assert_allclose(places(ax)[:4], [(0.5, 0), (-1, 0), (0, 0.5), (1, 0)], atol=1e-12)
    assert colours(ax) == [BLUE, RED, GREEN, BLUE, GREY]


def test_a_flat_layout_keeps_its_shape(ax):
    graph = nx.Graph()
    graph.add_nodes_from([("a", {"x": 2, "y": 0, "z": 0}), ("b", {"x": 1, "y": 0, "z": 0})])
    np.testing.assert_allclose(places(plot.scalp(graph, ax)), [(0.9, 0), (0.45, 0)])


def test_the_papers_graph(ax, eeg):
    plot.scalp(torchmgm.fit(eeg, lam=0.0313, modes="row").graph(statistics=False), ax)
    assert len(part(ax, "edges").get_segments()) == 207
    assert [colours(ax).count(colour) for colour in (RED, GREEN, BLUE, GREY)] == [26, 9, 26, 3]
    assert len(np.unique(places(ax).round(2), axis=0)) == 64


@pytest.mark.parametrize("draw", [plot.scalp, plot.network])
def test_the_layout_does_not_depend_on_the_edges(ax, draw):
    names = ["Fz", "C3", "C4", "X"]
    other = ax.figure.add_subplot()
    draw(nx.empty_graph(names), ax)
    draw(nx.complete_graph(names), other)
    np.testing.assert_array_equal(places(ax), places(other))
    assert (ax.get_xlim(), ax.get_ylim()) == (other.get_xlim(), other.get_ylim())


def test_a_crowded_drawing_keeps_the_strongest_edges_and_says_so(ax):
    graph = nx.empty_graph(1000)
    graph.add_weighted_edges_from((a, (a + lag) % 1000, -a - lag / 10) for a in range(1000) for lag in (1, 2))
    plot.network(graph, ax)
    weights = part(ax, "edges").get_array()
    assert (len(weights), weights.max()) == (1000, -500.1)
    assert "the 1,000 strongest\nof 2,000 edges" in [text.get_text() for text in ax.texts]
    assert len(ax.texts) < 30


def test_own_positions(ax):
    plot.network(nx.path_graph("ab"), ax, positions={"a": (10, 5), "b": (14, 5)})
    np.testing.assert_allclose(places(ax), [(-1, 0), (1, 0)])
    with pytest.raises(ValueError, match="no place for b"):
        plot.network(nx.path_graph("ab"), ax, positions={"a": (0, 0)})
    with pytest.raises(ValueError, match="finite pair"):
        plot.network(nx.path_graph("ab"), ax, positions={"a": (0, 0), "b": (0, math.nan)})


@pytest.mark.parametrize("form", ["EEG {}-REF", "EEG {}-LE", "{}-A1", "{}:M2", "eeg_{}", "{}-Cz", "{} (uV)"])
def test_a_type_and_a_reference_do_not_hide_the_electrode(ax, form):
    names, bare = ["Fp1", "T4", "Oz"], ax.figure.add_subplot()
    plot.scalp(nx.path_graph(map(form.format, names)), ax)
    np.testing.assert_array_equal(places(ax), places(plot.scalp(nx.path_graph(names), bare)))
    assert colours(ax) == [RED, BLUE, GREEN]
    assert [text.get_text() for text in ax.texts] == names


def test_a_bipolar_channel_lies_between_its_electrodes(ax):
    found = places(plot.scalp(nx.empty_graph(["Fp1", "F7", "T7", "Fp1-F7", "F7-T7"]), ax))
    np.testing.assert_allclose(found[3:], (found[:2] + found[1:3]) / 2)


def test_sensors_at_one_place_do_not_cover_each_other(ax):
    sites = np.random.default_rng(0).normal(0, 0.003, (20, 3)) + [(x, y, 4) for x in range(-2, 3) for y in range(4)]
    graph = nx.Graph()
    graph.add_nodes_from((i, dict(zip("xyz", site, strict=True))) for i, site in enumerate(sites.repeat(3, 0)))
    plot.scalp(graph, ax).figure.canvas.draw()
    in_points = ax.transData.transform(places(ax)) * 72 / ax.figure.dpi
    assert pdist(in_points).min() > part(ax, "nodes").get_sizes()[0] ** 0.5
    distances = np.linalg.norm(places(ax).reshape(20, 3, 2).mean(1), axis=1)
    np.testing.assert_allclose(distances, np.arctan2(np.hypot(*sites.T[:2]), sites[:, 2]) / (np.pi / 2))
