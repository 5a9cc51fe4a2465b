"""Settings, in layers: arguments over the environment over a file over the defaults."""

import numbers
import os
import re
import tomllib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

from mespmodels.formulations import registry
from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.base import Formulation
from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.gate import scalar
from mespmodels.problems.checks import whole_number
from mespmodels.solvers import dispatch
from mespmodels.text import printable
from mespmodels.tuning.recipe import Method

VERSION = 1
FILE_NAME = "mesp.toml"
PREFIX = "MESP_"

LEAST_MEMORY = 1e5
Sections: TypeAlias = dict[str, dict[str, Any]]  # values by section and key, each of the type that its check returns
ConfigSource: TypeAlias = "Config | Mapping[str, Any] | str | os.PathLike[str] | None"


def _nonnegative(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a number of at least 0, not {value!r}.")
    return float(value)


def _gap(value: object, name: str) -> float:
    if (gap := _nonnegative(value, name)) == float("inf"):
        raise InputError(f"{name} must be finite. For a quick answer, set a time limit instead.")
    return gap


def _switch(value: object, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def bound_names(value: object, name: str = "bound") -> tuple[str, ...]:
    """One name, several joined by commas or plus signs, or a list."""
    names = value.replace("+", ",").split(",") if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not names or not all(isinstance(entry, str) for entry in names):
        raise InputError(f"{name} must be the name of a bound or a list of names, not {value!r}.")
    return tuple(entry.strip() for entry in names)


def _search_bound(value: object, name: str) -> tuple[str, ...]:
    names = bound_names(value, name)
    if names not in (("auto",), ("pivot",), ("groups",)):
        for entry in names:
            registry.lookup(entry)
    return names


def _bytes(value: object, name: str) -> float:
    """A number of bytes, or a text such as "500 MB"."""
    if isinstance(value, str) and (match := re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt])(i?)b?\s*", value.lower())):
        value = float(match[1]) * (1024 if match[3] else 1000) ** (1 + "kmgt".index(match[2]))
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= LEAST_MEMORY:
        raise InputError(f"{name} must be at least 100 kB, as a number of bytes or a text like '2 GB', not {value!r}.")
    return float(value)


def _one_of(*choices: str) -> Callable[[object, str], str]:
    def check(value: object, name: str) -> str:
        if not isinstance(value, str) or value not in choices:
            raise unknown(name, value, choices)
        return value

    return check


def _backend(value: object, name: str) -> str:
    return "auto" if value == "auto" else dispatch.lookup(value).name


# Each setting's default and its check.
SETTINGS: dict[str, dict[str, tuple[object, Callable[[object, str], object]]]] = {
    "search": {
        "time_limit": (float("inf"), _nonnegative),
        "node_limit": (float("inf"), lambda value, name: whole_number(value, name, 0)),
        "gap": (tolerances.OPTIMAL_GAP, _gap),
        "bound": (("auto",), _search_bound),
        "workers": (1, lambda value, name: whole_number(value, name, 1)),
        "seed": (0, lambda value, name: whole_number(value, name, 0)),
        "heuristics": (True, _switch),
        "fixing": (True, _switch),
        "order": ("best", _one_of("best", "depth")),
        "branching": ("auto", _one_of("auto", "most-fractional", "dual", "strong")),
        "memory": (2e9, _bytes),
        "checkpoint_every": (60.0, _nonnegative),
    },
    "bounds": {"quick_scale": (True, _switch)},
}
SECTIONS = ("version", "backends", "solvers", *SETTINGS)


@dataclass(frozen=True)
class Config:
    """Checked settings. Make one with `load`, and pass it as `config=`; docs/configuration.md has the keys.

    Attributes
    ----------
    layers : tuple of dict
        The settings of each source, by section and key. The one that wins is first.

    Examples
    --------
    >>> mm.Config.load({"search": {"time_limit": 5}}).get("search", "time_limit")
    5.0
    """

    layers: tuple[Sections, ...] = ()

    @staticmethod
    def load(source: ConfigSource = None) -> "Config":
        """Read the settings: `source` over the environment over the nearest config file.

        Parameters
        ----------
        source : mapping, path of a TOML file or Config, optional
            A file given here takes the place of the nearest one.

        Returns
        -------
        Config

        Raises
        ------
        InputError
            If a key is unknown, a value is wrong, or a file cannot be read.

        Examples
        --------
        >>> mm.Config.load({"backends": {"ddfact": "admm"}}).method(("dfact-aug",)).backend
        'admm'
        """
        if isinstance(source, Config):
            return source
        if source is not None and not isinstance(source, Mapping | str | os.PathLike):
            raise InputError(f"config must be a path, a mapping or a Config, not a {type(source).__name__}.")
        environment = _checked(_from_environment(), "the environment")
        if isinstance(source, str | os.PathLike):
            return Config((_from_file(Path(source)), environment))
        return Config((_checked(source or {}, "config"), environment, _discovered()))

    def get(self, section: str, key: str, argument: object = None) -> Any:
        """One setting.

        Parameters
        ----------
        section, key : str
            Such as "search" and "time_limit".
        argument : optional
            A caller's own value, which is checked and wins unless it is None.

        Returns
        -------
        object
            `argument`, or else the value in the first layer that has one, or else the default.
        """
        default, check = SETTINGS[section][key]
        if argument is not None:
            return check(scalar(argument), key)
        return next((layer[section][key] for layer in self.layers if key in layer.get(section, {})), default)

    def method(self, names: tuple[str, ...], backend: str | None = None) -> Method:
        """How to solve these bounds. A mix takes the back end that its parts agree on, or else the default.

        Parameters
        ----------
        names : tuple of str
            One bound, or the parts of a mix.
        backend : str, optional
            In place of the configured one.

        Returns
        -------
        Method
            The `backend`, each solver's options, and how to find the scale.
        """
        if backend is None:
            wanted = {self._backend_for(name) for name in names}
            backend = wanted.pop() if len(wanted) == 1 else self._backend_for("default")
        options: Sections = {}
        for layer in reversed(self.layers):
            for solver, settings in layer.get("solvers", {}).items():
                options.setdefault(solver, {}).update(settings)
        return Method(_backend(backend, "backend"), options, self.get("bounds", "quick_scale"))

    def keywords(self, names: tuple[str, ...], given: Mapping[str, Any] | None = None) -> Sections:
        """Some bounds' own keywords.

        Parameters
        ----------
        names : tuple of str
            The bounds.
        given : mapping, optional
            A caller's keywords, which win over those of `[bounds.NAME]`.

        Returns
        -------
        dict
            The keywords of each bound that has any, by its name.
        """
        found: Sections = {}
        wanted = {kind.name for name in names if (kind := _kind(name))}
        for tables in (
            *(layer.get("bounds", {}) for layer in reversed(self.layers)),
            registry.assigned(names, given or {}),
        ):
            for name in wanted & tables.keys():
                found[name] = found.get(name, {}) | tables[name]
        return {name: own for name, own in found.items() if own}

    def _backend_for(self, name: str) -> str:
        kind = _kind(name)
        keys = (*((kind.name, *kind.configured_as) if kind else ()), "default")
        tables = [layer.get("backends", {}) for layer in self.layers]
        return next((str(table[key]) for table in tables for key in keys if key in table), "auto")


def _kind(name: str) -> type[Formulation] | None:
    """None for a name that is no bound's, such as "auto"."""
    known = registry.formulations()
    return (
        known.get(name) or known.get(name.lower()) or known.get(name.lower().removesuffix(registry.COMPLEMENT_SUFFIX))
    )


def _own_keywords(name: str) -> tuple[None, Callable[[object, str], dict[str, Any]]]:
    def check(table: object, key: str) -> dict[str, Any]:
        if not isinstance(table, Mapping):
            raise InputError(f"{key} must be a table of that bound's keywords, as in [bounds.ddfact-aug].")
        return registry.assigned([name], table).get(name, {})

    return None, check


def _checked(raw: Mapping[str, Any], origin: str) -> Sections:
    try:
        if raw.get("version", VERSION) != VERSION:
            raise InputError(
                f"version {raw['version']!r} is not one that this release reads ({VERSION}). Upgrade mespmodels."
            )
        return {section: _section(section, table) for section, table in raw.items() if section != "version"}
    except InputError as error:
        raise InputError(f"In {origin}: {error}") from None


def _section(section: str, table: object) -> dict[str, Any]:
    if section not in SECTIONS:
        raise unknown("key", section, [*SECTIONS, *(f"{home}.{key}" for home in SETTINGS for key in SETTINGS[home])])
    if not isinstance(table, Mapping):
        raise InputError(f"{section} must be a table of settings, not {table!r}.")
    if section == "solvers":
        if not all(isinstance(options, Mapping) for options in table.values()):
            raise InputError("solvers must hold one table of options for each back end, as in [solvers.scs].")
        return {dispatch.lookup(name).name: dict(options) for name, options in table.items()}
    known = SETTINGS.get(section) or dict.fromkeys(["default", *registry.formulations()], (None, _backend))
    if section == "bounds":
        known = known | {name: _own_keywords(name) for name in registry.formulations()}
    for key in table.keys() - known.keys():
        raise unknown(f"key in [{section}]:", key, known)
    return {key: known[key][1](value, f"{section}.{key}") for key, value in table.items()}


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the config file {path}: {error}. Mend it or name another.") from None


def _from_file(path: Path) -> Sections:
    raw = _read_toml(path)
    if path.name == "pyproject.toml" or "tool" in raw:
        raw = raw.get("tool", {}).get("mespmodels", {})
    return _checked(raw, str(path))


def _discovered() -> Sections:
    """The file that MESP_CONFIG names, or the nearest one in the working folder or above it."""
    if named := os.environ.get(PREFIX + "CONFIG"):
        return _from_file(Path(named))
    for folder in (Path.cwd(), *Path.cwd().parents):
        if os.path.isfile(folder / FILE_NAME):
            return _from_file(folder / FILE_NAME)
        project = folder / "pyproject.toml"
        if os.path.isfile(project) and os.access(project, os.R_OK) and b"[tool.mespmodels" in project.read_bytes():
            return _from_file(project)
    return {}


def _from_environment() -> Sections:
    given = {name: value for name, value in os.environ.items() if name.startswith(PREFIX) and value}
    places = {PREFIX + key.upper(): (section, key) for section in SETTINGS for key in SETTINGS[section]}
    places[PREFIX + "BACKEND"] = "backends", "default"
    for name in registry.formulations():
        places[f"{PREFIX}BACKEND_{name.upper().replace('-', '_')}"] = "backends", name
    raw: Sections = {}
    for name in sorted(given.keys() - {PREFIX + "CONFIG", PREFIX + "DATA"}):
        if name not in places:
            _warn_of_near_miss(name, [*places, PREFIX + "CONFIG", PREFIX + "DATA"])
            continue
        section, key = places[name]
        try:
            value = tomllib.loads(f"value = {given[name].lower()}")["value"]
        except tomllib.TOMLDecodeError:
            value = given[name]
        raw.setdefault(section, {})[key] = value
    return raw


def _warn_of_near_miss(name: str, known: list[str]) -> None:
    """Other programs set variables such as MESP_HOME, so only what looks like a slip for one of ours gets a word."""
    ours = {entry.removeprefix(PREFIX): entry for entry in known}
    rest = name.removeprefix(PREFIX).upper()
    nearest = get_close_matches(rest, ours, n=1, cutoff=0.8) or [own for own in ours if sorted(own) == sorted(rest)]
    if nearest:
        message = f"The environment variable {printable(name)} is not a setting, and is ignored."
        warnings.warn(f"{message} Did you mean {ours[nearest[0]]}?", RuntimeWarning, stacklevel=2)
