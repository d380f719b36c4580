"""Whole figures, for TensorBoard and the command line. They bypass pyplot, so none is ever left open."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import networkx as nx
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubplotParams

from torchmgm.plot._drawings import network, scalp
from torchmgm.plot._electrodes import has_standard_names, measured_places
from torchmgm.plot._grids import is_rising, timeline
from torchmgm.plot._style import PLAIN_TEXT

Drawing = Callable[[nx.Graph, Axes], Axes]


@contextmanager
def titled_axes(title: str, size: tuple[float, float]) -> Iterator[Axes]:
    margins = SubplotParams(0.08, 0.08, 0.92, 0.92)  # near the final layout's, as text is sized before that is known
    figure = Figure(size, dpi=140, layout="constrained", subplotpars=margins)
    FigureCanvasAgg(figure)
    figure.suptitle(title, fontsize=13, **PLAIN_TEXT)
    try:
        yield figure.add_subplot()
    finally:
        figure.clear()


def is_eeg(graph: nx.Graph) -> bool:
    return has_standard_names(graph) or bool(measured_places(graph))


def suitable_drawing(graph: nx.Graph, mode: int, *, of_eeg: bool) -> Drawing:
    """Electrodes go on a head, and times along an axis. Nodes counted from 0 are times only in EEG."""
    names = list(graph)
    if is_eeg(graph):
        return scalp
    is_time = (of_eeg and mode == 1) or names != list(range(len(names)))
    return timeline if mode > 0 and is_rising(names) and is_time else network


def graph_title(name: str, graph: nx.Graph, rule: str) -> str:
    edges = graph.number_of_edges()
    return f"{name}, {rule.upper()}: {edges:,} edge{'' if edges == 1 else 's'}"
