"""Design toolkit for the drag-free and attitude control of LISA.

The names in `__all__` are the public interface. Each loads its module on first use, so that
importing lisactl costs nothing.
"""

import lazy_loader

# The stub beside this file lists the names, once, for type checkers and for this loader.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
