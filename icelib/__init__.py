"""Infer the bed and the basal friction under a glacier from its surface.

Units are metres, years and MPa. __init__.pyi lists the names. Each loads its module on first use, so importing icelib
is quick.
"""

import lazy_loader

__version__ = "0.6.0"
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
_PARTS = {"ssa", "problem", "filters", "neural", "scores", "io", "plots", "datasets", "course"}
__all__ = [name for name in _names if name not in _PARTS]  # so that a star does not load Keras
