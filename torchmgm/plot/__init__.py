"""Pictures of graphs and paths. Each function draws on ``ax``, or on a new figure, and returns the axes.

A graph is a ``networkx.Graph`` such as ``result.graph(mode)``. Purple edges have a positive ``weight``,
and orange ones a negative.
"""

from torchmgm.plot._curves import roc, support_path, traces
from torchmgm.plot._drawings import network, scalp
from torchmgm.plot._grids import heatmap, timeline

__all__ = ["heatmap", "network", "roc", "scalp", "support_path", "timeline", "traces"]
