from . import catalogue as catalogue
from . import datums as datums
from . import products as products
from . import sampling as sampling
from . import tracing as tracing
from . import vectors as vectors
