"""Order and factor the KKT matrices of multistage stochastic programs.

The names in ``__all__`` are the public interface; the submodules are not. They are listed in ``__init__.pyi`` and
imported on first use, so that the command line starts at once.
"""

import sys

import lazy_loader

from treekkt.runtime.checkout import attach_linked_packages

__version__ = "1.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
attach_linked_packages(sys.modules[__name__])
