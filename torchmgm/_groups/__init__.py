"""Several subjects or conditions: the graph that they share, and the edges in which they differ."""
