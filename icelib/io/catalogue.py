"""The public data: each product's files, address and terms, its checked download, and the reading of remote files."""

import base64
import codecs
import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

from icelib.support.parallel import progress

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # of widgets for a progress bar, which we do not use
    import pooch


TIMEOUT = 30  # seconds of silence
BLOCK_BYTES = 1 << 18  # bytes fetched at once
CACHE = 1 << 27  # bytes kept of each file: the four chunks of 1500 by 1500 cells around a point, of three variables

_GITHUB = "https://raw.githubusercontent.com/"
PUBLIC_FOLDERS = {
    "thwaites-series": f"{_GITHUB}bao-anh-vu/npi_icesheet/1737ece54d7b000215850404a1d5f0b3a51ab44a/thwaites/data/",
    "thwaites-grids": f"{_GITHUB}dngoldberg/thwaites_trans_cal/77eb4ef2e3d4716e9a5fcf18d4b5543cb2d76d15/input_tc/",
    "thwaites-friction": f"{_GITHUB}dngoldberg/thwaites_trans_cal/77eb4ef2e3d4716e9a5fcf18d4b5543cb2d76d15/input_tc/",
    "boundaries": f"{_GITHUB}hockenden97/Inverting_ice_surface/518591aadcb9dc89f89f7bacc9840de59af1a04c/",
    "thwaites-radar": f"{_GITHUB}thomasteisberg/radar-return-statistics/f255dcf391816fb70bc018263a1404fe80f32b66/"
    "outputs/agasea_comparison/",
    "aletsch": f"{_GITHUB}jouvetg/igm/29f1b125e5977a471d9c4563da44d352584200b8/examples/",
}
PUBLIC_TERMS = {
    "thwaites-series": "under 1 MB; no licence stated, so do not redistribute; credit Vu et al. "
    "(bao-anh-vu/npi_icesheet), ITS_LIVE and RACMO",
    "thwaites-grids": "32 MB; no licence stated, so do not redistribute; credit dngoldberg/thwaites_trans_cal, "
    "MEaSUREs, CPOM, BedMachine and RACMO",
    "thwaites-friction": "0.6 MB; no licence stated, so do not redistribute; credit dngoldberg/thwaites_trans_cal "
    "and STREAMICE",
    "boundaries": "1.5 MB; free with citation; credit MEaSUREs Antarctic Boundaries v2, doi:10.5067/AXE4121732AD",
    "thwaites-radar": "0.3 MB; MIT licence; credit thomasteisberg/radar-return-statistics, AGASEA and IceBridge",
    "aletsch": "2.5 MB; GPL-3 repository; credit IGM (jouvetg/igm), OGGM, GlaThiDa, Millan et al. 2022, "
    "Hugonnet et al. 2021 and Farinotti et al. 2019",
}
PRODUCT_YEARS = range(2010, 2021)
_BUCKET = "https://its-live-data.s3.amazonaws.com/"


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


class Product(NamedTuple):
    patterns: tuple[str, ...]  # of file names in the data folder's official/
    addresses: tuple[str, ...]  # empty if a login is needed
    terms: str
    windowed: bool = True  # read in parts rather than downloaded


def _velocity(year: int) -> Product:
    name = f"ITS_LIVE_velocity_120m_RGI19A_{year:04d}_v02.nc"
    patterns = (
        f"ITS_LIVE_velocity_120m_RGI19A_{year:04d}_[vV]02*.nc",
        f"NSIDC-0776_RGI19A_{year or '2014-2022'}_V02*.nc",
    )
    address = f"{_BUCKET}velocity_mosaic/v2/{'annual' if year else 'static'}/{name}"
    return Product(patterns, (address,), "about 8 GB; no login; free with citation, doi:10.5067/JQ6337239C96")


def _bedmap(name: str) -> str:
    entry = f"synth:91523ff9-d621-46b3-87f7-ffb6efcd1847:{base64.b64encode(f'/{name}'.encode()).decode()}"
    return f"https://ramadda.data.bas.ac.uk/repository/entry/get/{name}?entryid={quote(entry, safe='')}"


OFFICIAL = {
    "velocity": _velocity(0),
    **{f"velocity_{year}": _velocity(year) for year in PRODUCT_YEARS},
    "height": Product(
        ("ANT_G1920*GroundedIceHeight*.nc",),
        (f"{_BUCKET}height_change/Antarctica/Grounded/ANT_G1920V01_GroundedIceHeight.nc",),
        "2.2 GB; no login; free with citation, doi:10.5067/L3LSVDZS15ZV",
    ),
    "melt": Product(
        ("ANT_G1920V01_IceShelfMelt.nc", "NSIDC-0792_*.nc"),
        (f"{_BUCKET}height_change/Antarctica/Floating/ANT_G1920V01_IceShelfMelt.nc",),
        "2.4 GB; no login; free with citation, doi:10.5067/SE3XH9RXQWAM",
    ),
    "accumulation": Product(
        ("SMB_RACMO2*yearly_ANT27*.nc", "smb_monthlyS_ANT27*.nc", "smb*ANT*RACMO2*.nc", "[sS][mM][bB]*RACMO2*.nc"),
        (
            "https://www.projects.science.uu.nl/iceclimate/publications/data/2018/vwessem2018_tc/RACMO_Yearly/"
            "SMB_RACMO2.3p2_yearly_ANT27_1979_2016.nc",
        ),
        "size unverified (the monthly file is 30 MB); no login; licence unverified, cite doi:10.5194/tc-12-1479-2018",
        windowed=False,
    ),
    "picks": Product(
        ("*_BM[123]_points.shp", "*_BM[123]*.gpkg", "[bB]edmap[123]*.gpkg", "*_BM[123].csv"),
        tuple(_bedmap(f"BAS_{year}_Thwaites_AIR_BM3.csv") for year in (2018, 2019)),
        "part of 6.7 GB; no login; CC BY 4.0, doi:10.5285/91523ff9-d621-46b3-87f7-ffb6efcd1847",
        windowed=False,
    ),
    "bedmachine": Product(
        ("*BedMachineAntarctica*.nc",), (), "1.2 GB; Earthdata login; free with citation, doi:10.5067/POJQI54A45HX"
    ),
    "grounding_line": Product(
        ("InSAR_GL_Antarctica_v02*.shp", "InSAR_GL_Antarctica_v02*.gpkg"),
        (),
        "optional, as BedMachine's mask can serve; size unverified; Earthdata login; doi:10.5067/IKBWW4RYHF1Q",
    ),
}


def _checksums(folder: str) -> dict[str, str]:
    rows = (line.split() for line in files("icelib.io").joinpath("checksums.txt").read_text().splitlines())
    return {name: checksum for name, checksum in rows if name.startswith(f"{folder}/")}


def has_public(folder: str) -> bool:
    return all((data_folder() / name).is_file() for name in _checksums(folder))


def fetch_public(folder: str) -> Path:
    """One of `PUBLIC_FOLDERS`, with every file checked, and downloaded if need be."""
    checksums = _checksums(folder)
    missing = not has_public(folder)
    if missing:
        logging.getLogger("icelib").info("Fetching %s (%s).", folder, PUBLIC_TERMS[folder])
    with progress(len(checksums), f"Downloading {folder}" if missing else None) as bar:
        for name, checksum in checksums.items():
            try:
                download(PUBLIC_FOLDERS[folder] + name.split("/", 1)[1], data_folder() / name, checksum)
            except OSError as error:
                raise OSError(f"{error} To work offline, use --source synthetic, or make SOURCE=synthetic.") from error
            bar.update()
    return data_folder() / folder


def _recency(path: Path) -> tuple[Any, ...]:
    """Sorts the versions of a product. A run that a reanalysis drove beats any that a climate model did."""
    name = path.name.upper()
    version = re.search(r"RACMO(\d[\d.P]*)|(?<![A-Z])V(\d[\d.]*)", name)
    numbers = [int(number) for number in re.findall(r"\d+", version[0])] if version else []
    is_observed = not re.search(r"CESM|HADGEM|MPI-|EARTH|ACCESS|SSP\d|RCP\d", name)
    return is_observed, numbers, re.findall(r"(?:19|20)\d\d", name)[-1:], name


def present(name: str, folder: Path) -> list[Path]:
    """A product's files in a folder or below it, with the newest version last. Radar is of the first kind found."""
    # On a foreign disk, macOS leaves a shadow named ._NAME beside each file.
    kinds = [
        [path for path in folder.rglob(pattern) if not path.name.startswith("._")]
        for pattern in OFFICIAL[name].patterns
    ]
    if name == "picks":
        return sorted(next(filter(None, kinds), []))
    return sorted({path for paths in kinds for path in paths}, key=_recency)


def locate(name: str, folder: Path, *, online: bool = True) -> list[Path] | list[str]:
    """A product's newest local file, or all the radar's; or else its public addresses. Small ones are downloaded."""
    product = OFFICIAL[name]
    found = present(name, folder)
    if len(found) > 1 and name != "picks":
        others = ", ".join(path.name for path in found[:-1])
        warnings.warn(f"{found[-1].name} is used as the newest of its product, and not {others}.", stacklevel=2)
        return found[-1:]
    if found:
        return found
    if not (product.addresses and online):
        raise FileNotFoundError(
            f"Download {product.patterns[0]} ({product.terms}) into {folder}; `icelib data` lists the rest."
        )
    if product.windowed:
        return list(product.addresses)
    return [download(address, folder / address.split("?")[0].rsplit("/", 1)[1]) for address in product.addresses]


def inventory() -> str:
    """What each source needs, and what is present."""
    root = data_folder()
    lines = [f"Data folder: {root} (set ICELIB_DATA to change it)", "", "Public sets, with no login"]
    for folder, terms in PUBLIC_TERMS.items():
        lines += [f"  {'present' if has_public(folder) else 'will download':14}{folder}/", f"  {'':14}{terms}"]
    lines += ["", f"--source official, in {root / 'official'}"]
    for name, product in OFFICIAL.items():
        route = "missing" if not product.addresses else "read remotely" if product.windowed else "will download"
        lines += [f"  {'present' if present(name, root / 'official') else route:14}{product.patterns[0]}"]
        if not name.startswith("velocity_") or name == f"velocity_{PRODUCT_YEARS[-1]}":
            lines += [f"  {'':14}{product.terms}"]
    sources = "--source sample needs the grids, --source itslive the series too, and --source synthetic nothing."
    return "\n".join([*lines, "", sources])
