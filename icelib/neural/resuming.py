"""Stage one as a resumable step of a study."""

import warnings
from pathlib import Path
from typing import Any

from icelib.neural.network import Network
from icelib.neural.training import train, training_fingerprint
from icelib.problem import Bank
from icelib.support.storage import DamagedFileError, keeping_earlier


def stage_one(bank: Bank, epochs: int, seed: int, path: Path, **options: Any) -> Network:
    """The network saved at `path`, trained first if it is absent or of another bank. `options` go to `train`.

    A network that this replaces is kept beside it.
    """
    try:
        stored = Network.load(path)
        wanted = training_fingerprint(bank, epochs, seed, options)
        is_joint = stored.coupling is not None
        if stored.origin.get("training") == wanted and is_joint == options.get("joint", False):
            return stored
    except DamagedFileError as error:
        warnings.warn(f"{error} Training it again.", stacklevel=2)
    except FileNotFoundError:
        pass
    checkpoint = path.with_suffix(".checkpoint.npz")
    network = train(bank, epochs, seed=seed, checkpoint=checkpoint, **options)
    with keeping_earlier(path):
        network.save(path)
    checkpoint.unlink(missing_ok=True)
    return network
