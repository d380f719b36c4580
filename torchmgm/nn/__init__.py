"""Layers that learn a graph inside a larger model. They import neither Lightning nor matplotlib."""

from torchmgm.nn._graph_layer import GraphLayer, to_edge_index
from torchmgm.nn._nodewise import NodewiseRegression

__all__ = ["GraphLayer", "NodewiseRegression", "to_edge_index"]
