"""Multidimensional scaling and graph layout."""

from .drawing import Layout, layout
from .graphs import graph_distances
from .measures import stress, tucker_distance
from .scaling import mds

__all__ = ["Layout", "graph_distances", "layout", "mds", "stress", "tucker_distance"]
