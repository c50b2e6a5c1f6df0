"""Large-scale reconstruction by quadratic majorization-minimization.

The public API is what this module exports. Every other module path is private.
"""

import lazy_loader as _lazy

__version__ = "0.1.0"

# The names are in `__init__.pyi`. Each is imported when first used, so `--help` needs no torch.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
