"""One network for any glacier: its world of simulated glaciers, its inputs, its training and its shipped weights."""

from pathlib import Path


def weights_file(given: str | Path | None = None) -> Path:
    """The shipped weights, or those that `pretrain` wrote, given their file or its folder."""
    path = Path(__file__).parent if given is None else Path(given).expanduser()
    return path / "weights.npz" if path.is_dir() else path
