"""The data folder, checked downloads, and reading remote files in parts."""

import codecs
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # of widgets for a progress bar, which we do not use
    import pooch


TIMEOUT = 30  # seconds of silence
BLOCK_BYTES = 1 << 18  # bytes fetched at once
CACHE = 1 << 27  # bytes kept of each file: the four chunks of 1500 by 1500 cells around a point, of three variables


def data_folder() -> Path:
    """ICELIB_DATA, or else the user's cache."""
    return Path(os.environ.get("ICELIB_DATA") or pooch.os_cache("icelib")).expanduser()


def is_remote(source: str | Path) -> bool:
    return str(source).startswith(("http://", "https://"))


def _refuse_web_page(start: bytes, address: str) -> None:
    if not start:
        raise OSError(f"{address} sent nothing; try again, or download the file in a browser.")
    if (
        start.removeprefix(codecs.BOM_UTF8)
        .lstrip()
        .lower()
        .startswith((b"<!doctype html", b"<html", b"<head", b"<?xml"))
    ):
        raise OSError(f"{address} sent a web page, probably a login, in place of data; download the file in a browser.")


def _refuse_login(address: str, status: int | None, last_address: Any) -> None:
    """Name a failure that a login explains, given the answer's status and the address to which redirects led."""
    reached = urlsplit(str(last_address or address))
    was_sent_on = reached != urlsplit(address)
    if status == 401 or (was_sent_on and re.search(r"login|auth|sign.?in|urs\.", reached.geturl(), re.IGNORECASE)):
        raise OSError(f"{address} needs a login, at {reached.hostname}; download the file in a browser.")


def download(address: str, path: Path, checksum: str | None = None) -> Path:
    """Fetch a file unless it is there and sound. Nothing that fails a check is kept."""
    import requests

    def fetch(url: str, output: str, _: Any) -> None:
        os.remove(output)  # pooch made it private; made afresh, it follows the umask
        pooch.HTTPDownloader(timeout=TIMEOUT, progressbar=False)(url, output, None)
        with open(output, "rb") as file:
            _refuse_web_page(file.read(512), url)

    mend = f"Try again, or put the file at {path}."
    try:
        return Path(pooch.retrieve(address, checksum, path.name, path.parent, downloader=fetch))
    except requests.exceptions.ChunkedEncodingError as error:
        raise OSError(f"The connection to {address} was cut. {mend}") from error
    except requests.RequestException as error:
        status = getattr(error.response, "status_code", None)
        _refuse_login(address, status, getattr(error.request, "url", None))
        answer = f"{address} answered {status}" if status else f"Cannot reach {address}; check the network"
        raise OSError(f"{answer}. {mend}") from error
    except ValueError as error:
        raise OSError(f"The file from {address} has the wrong checksum, and was not kept. {mend}") from error


def open_remote(address: str) -> Any:
    """A seekable file whose parts are fetched as they are read."""
    import aiohttp
    import fsspec

    timeout = aiohttp.ClientTimeout(sock_connect=TIMEOUT, sock_read=TIMEOUT)
    system = fsspec.filesystem("http", client_kwargs={"timeout": timeout, "trust_env": True})
    try:
        file = system.open(
            address, block_size=BLOCK_BYTES, cache_type="blockcache", cache_options={"maxblocks": CACHE // BLOCK_BYTES}
        )
    except FileNotFoundError as error:
        status = getattr(error.__cause__, "status", None)
        request, host = getattr(error.__cause__, "request_info", None), getattr(error.__cause__, "host", None)
        elsewhere = f"//{host}" if host and host != urlsplit(address).hostname else None
        _refuse_login(address, status, request.real_url if request else elsewhere)
        answer = f"{address} answered {status}" if status else f"Cannot reach {address}"
        raise OSError(f"{answer}; check the address and the network, or download the file.") from error
    _refuse_web_page(file.read(512), address)
    file.seek(0)
    return file


@contextmanager
def reading(source: str) -> Iterator[None]:
    """Turn whatever a format's library raises into an error that names the file."""
    try:
        yield
    except Exception as error:
        if source in str(error) and type(error) in (OSError, ValueError) and not getattr(error, "errno", None):
            raise
        if isinstance(error, PermissionError):
            raise OSError(f"Cannot read {source}: {error.strerror}. Is it open in another program?") from error
        if is_remote(source):
            raise OSError(
                f"Reading {source} failed: the connection was cut, or it cannot be read in parts. Download it."
            ) from error
        raise ValueError(
            f"{source} is damaged, or is not NetCDF, zarr or GeoTIFF ({error}); check that it is whole."
        ) from error
