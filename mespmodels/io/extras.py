"""The optional libraries, and the command that installs each."""

from importlib.util import find_spec

from mespmodels.formulations.core.errors import InputError

_GEO = frozenset(["netCDF4", "pyogrio", "pyproj", "rasterio", "shapely"])


def has(*modules: str) -> bool:
    return all(map(find_spec, modules))


def advice(*modules: str) -> str:
    extras = sorted({"geo" if module in _GEO else "formats" for module in modules})
    return f"Run: pip install 'mespmodels[{','.join(extras)}]'"


def require(purpose: str, *modules: str) -> None:
    """`purpose` is the subject of a sentence, such as "Reading a GeoTIFF"."""
    if missing := [module for module in modules if not has(module)]:
        raise InputError(f"{purpose} needs {' and '.join(missing)}. {advice(*missing)}")
