"""The icelib command. It starts one of the `commands`, and reports its warnings and its failure in one line each."""

import atexit
import gc
import logging
import sys
import warnings
from collections.abc import Sequence
from functools import cache

from icelib.cli.parser import build_parser

# At Python's own 700, garbage collection takes about a fifth of a short command's time.
COLLECTION_THRESHOLD = 100_000  # objects


def _collect_garbage_seldom() -> None:
    """The libraries make 300,000 objects as they load, and nearly all live until the end."""
    gc.set_threshold(COLLECTION_THRESHOLD)
    atexit.register(gc.freeze)  # which spares the last collection


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = build_parser().parse_args(arguments)
    _collect_garbage_seldom()
    from icelib.cli.commands import run

    logger = logging.getLogger("icelib")
    handler = logging.StreamHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    warn_once = cache(lambda text: print(f"Warning: {text}", file=sys.stderr))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            run(options)
    except Exception as error:
        if options.debug:
            raise
        text = " ".join(str(error).split())
        if isinstance(error, MemoryError):
            text = "There is not enough memory; ask for fewer draws, a coarser spacing or a smaller preset."
        elif not isinstance(error, ValueError | OSError | RuntimeError):
            text = f"An internal error, {type(error).__name__}: {text}. Add --debug to see where."
        print("icelib:", text, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("icelib: stopped; run the same command to resume.", file=sys.stderr)
        return 130
    finally:
        logger.removeHandler(handler)
    return 0
