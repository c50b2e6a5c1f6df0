"""Operators of which each rank of `torch.distributed` holds a part.

Wrap the operators of an objective, and call `solve` or `QMMOptimizer` on every rank as usual.
"""

from .operators.distributed import Slabs, SplitViews, my_views

__all__ = ["Slabs", "SplitViews", "my_views"]
