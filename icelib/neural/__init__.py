"""Stage one: the neural posterior. Only this package and `pretrained` import Keras."""

from icelib.neural.backend import devices

# isort: split
from icelib.neural.head import gaussian_loss
from icelib.neural.network import Network
from icelib.neural.training import train

__all__ = ["Network", "devices", "gaussian_loss", "train"]
