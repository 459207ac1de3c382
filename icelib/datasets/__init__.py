"""What one can load: Thwaites, Aletsch, synthetic glaciers and products, and stored scores and networks."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)  # __init__.pyi has the names
