"""Static figures. `diagrams` has the drawings, and `explore` the interactive plots."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)  # __init__.pyi has the names
