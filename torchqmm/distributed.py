"""Operators of which each rank of `torch.distributed` holds a part.

Wrap the operators of an objective, and call `solve` or `QMMOptimizer` on every rank as usual.
"""

from .operators.distributed import Slabs, SplitViews, my_views
from .tomography.distributed import SplitCone

__all__ = ["Slabs", "SplitCone", "SplitViews", "my_views"]
