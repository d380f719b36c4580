"""A result as files for people and for other programs."""

import csv
import io
import re
from pathlib import Path

import networkx as nx

from torchmgm._base.files import atomic_write
from torchmgm._base.validation import Name, mode_label
from torchmgm._estimate.result import Result
from torchmgm.plot import heatmap
from torchmgm.plot._figures import graph_title, is_eeg, suitable_drawing, titled_axes

FILE_NAMES = re.compile(r"result\.npz|(row|col|mode\d+)(_edges\.csv|\.graphml|_graph\.png|_heatmap\.png)")

_PICTURE_SIZE = (7.5, 7.0)
_COLUMNS = ("weight", "partial_correlation", "pvalue")
_FORMULA = re.compile(r"\s*[=+\-@]|['\t\r\n]")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_all(result: Result, folder: Path) -> None:
    result.save(folder / "result.npz")
    of_eeg = is_eeg(nx.empty_graph(result.names("row")))
    for mode in result.modes:
        name, graph = mode_label(mode), result.graph(mode)
        of_eeg = of_eeg or is_eeg(graph)
        _write_edge_list(graph, folder / f"{name}_edges.csv")
        _write_graphml(graph, folder / f"{name}.graphml")
        for kind, drawing in {"graph": suitable_drawing(graph, mode, of_eeg=of_eeg), "heatmap": heatmap}.items():
            with titled_axes(graph_title(name, graph, graph.graph["rule"]), _PICTURE_SIZE) as ax:
                drawing(graph, ax)
                with atomic_write(folder / f"{name}_{kind}.png") as file:
                    ax.figure.canvas.print_figure(file, format="png", dpi=200)


def _write_edge_list(graph: nx.Graph, target: Path) -> None:
    edges = sorted(graph.edges(data=True), key=lambda edge: -abs(edge[2]["weight"]))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["source", "target", *_COLUMNS])
    writer.writerows([_cell(a), _cell(b), *map(values.get, _COLUMNS)] for a, b, values in edges)
    with atomic_write(target) as file:
        file.write(text.getvalue().encode(errors="backslashreplace"))


def _cell(name: Name) -> Name:
    """An apostrophe keeps a spreadsheet from running a name. One that starts with its own gets another."""
    return f"'{name}" if isinstance(name, str) and _FORMULA.match(name) else name


def _write_graphml(graph: nx.Graph, target: Path) -> None:
    """XML cannot hold control characters, even escaped, so they are spelt out."""
    spelt = {node: _NOT_XML.sub(lambda sign: ascii(sign[0])[1:-1], str(node)) for node in graph}
    if len(set(spelt.values())) < len(graph):
        raise ValueError(f"two {graph.graph['mode']} nodes have the same name when written as text")
    with atomic_write(target) as file:
        nx.write_graphml(nx.relabel_nodes(graph, spelt), file, named_key_ids=True)
