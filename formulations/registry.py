"""Formulations by name: the built-in ones, those registered by a call, and those of installed plug-ins."""

import warnings
from collections.abc import Callable, Iterable
from importlib.metadata import entry_points
from types import FunctionType, ModuleType
from typing import TypeVar

from mespmodels.formulations.bqp import BQP
from mespmodels.formulations.core.base import Formulation, Keywords
from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.ddfact import AugmentedDDFact, DDFact
from mespmodels.formulations.dfact import AugmentedDFact, DFact
from mespmodels.formulations.diagonal import Diagonal
from mespmodels.formulations.instances.entropy_sum import EntropySum, InformationOnRest
from mespmodels.formulations.instances.information import Information, LeftOut
from mespmodels.formulations.linx import Linx
from mespmodels.formulations.linx_sum import LinxSum
from mespmodels.formulations.natural import Natural
from mespmodels.formulations.nlp import NLP
from mespmodels.formulations.partition import SpectralPartition
from mespmodels.formulations.pencil import PencilBound
from mespmodels.formulations.remote import Remote
from mespmodels.formulations.remote_nlp import RemoteNLP, RemoteOfLeftOut, RemoteSpectral
from mespmodels.formulations.spectral import Spectral
from mespmodels.formulations.tridiagonal import Tridiagonal
from mespmodels.formulations.window import Window

Plugin = TypeVar("Plugin")

COMPLEMENT_SUFFIX = "-comp"

_BUILT_IN = (
    Linx,
    BQP,
    DDFact,
    DFact,
    AugmentedDDFact,
    AugmentedDFact,
    NLP,
    Spectral,
    SpectralPartition,
    Diagonal,
    Tridiagonal,
    Window,
    LinxSum,
    Natural,
    Remote,
    PencilBound,
)
# Where a bound's name stands for other mathematics.
_VARIANTS: dict[tuple[type[Formulation], type[Instance]], type[Formulation]] = {
    (Linx, EntropySum): LinxSum,
    (Linx, InformationOnRest): LinxSum,
    (NLP, Information): RemoteNLP,
    (NLP, LeftOut): RemoteNLP,
    (Spectral, Information): RemoteSpectral,
    (Spectral, LeftOut): RemoteSpectral,
    (Remote, LeftOut): RemoteOfLeftOut,
}
_registered: dict[str, type[Formulation]] = {kind.name: kind for kind in _BUILT_IN}
_loaded: set[str] = set()  # groups of entry points


def register_formulation(kind: type[Formulation], *, replace: bool = False) -> type[Formulation]:
    """Make a subclass of Formulation available under its `name`. Works as a decorator.

    Parameters
    ----------
    kind : type
        The subclass. docs/plugins.md says what it must define.
    replace : bool
        Whether it may take the place of another of the same name.

    Returns
    -------
    type
        `kind` itself.

    Raises
    ------
    InputError
        If it is no such subclass, or the name is taken.

    Examples
    --------
    >>> from mespmodels.formulations.linx import Linx
    >>> mm.register_formulation(Linx).name
    'linx'
    """
    if not (isinstance(kind, type) and issubclass(kind, Formulation) and hasattr(kind, "name")):
        raise InputError("A formulation must be a subclass of mespmodels.formulations.base.Formulation with a `name`.")
    if _registered.get(kind.name, kind) is not kind and not replace:
        raise InputError(f"A formulation named {kind.name!r} exists. Choose another name, or pass replace=True.")
    _registered[kind.name] = kind
    return kind


def forget(name: str) -> None:
    _registered.pop(name, None)


def _register_installed(found: type[Formulation]) -> None:
    """An entry point may also name a function or a module, whose relaxations were registered as it was imported."""
    if not isinstance(found, FunctionType | ModuleType):
        register_formulation(found)


def load_plugins(group: str, register: Callable[[Plugin], object]) -> None:
    if group in _loaded:
        return
    _loaded.add(group)  # first, since a plug-in may ask for the registry as it loads
    for entry in entry_points(group=group):
        try:
            register(entry.load())
        except Exception as error:  # someone else's code must not take the built-in parts down with it
            warnings.warn(f"The plug-in {entry.name!r} of {group} did not load: {error}", stacklevel=2)


def formulations() -> dict[str, type[Formulation]]:
    load_plugins("mespmodels.formulations", _register_installed)
    return dict(_registered)


def lookup(name: object) -> tuple[type[Formulation], bool]:
    """The formulation of that name, and whether the name asks for its complement."""
    known = formulations()
    if isinstance(name, str):
        for candidate in (name, name.lower(), name.lower().removesuffix(COMPLEMENT_SUFFIX)):
            if candidate in known:
                return known[candidate], len(candidate) < len(name)
    raise unknown("bound", name, known)


def variant(kind: type[Formulation], instance: Instance) -> type[Formulation]:
    """The class that stands for this bound on that instance."""
    return _VARIANTS.get((kind, type(instance)), kind)


def assigned(names: Iterable[str], keywords: Keywords) -> dict[str, dict[str, object]]:
    """The keywords, by the name of each of these bounds that takes them. One that none takes is an error."""
    if not keywords:
        return {}
    kinds = [lookup(name)[0] for name in names]
    known = [key for kind in kinds for key in kind.keywords()]
    for key in keywords:
        if key not in known:
            what = f"keyword of {' or '.join(dict.fromkeys(kind.name for kind in kinds))}:"
            if others := [name for name, kind in formulations().items() if key in kind.keywords()]:
                raise InputError(f"Unknown {what} {key!r}. It belongs to {', '.join(others)}.")
            if not known:
                raise InputError(f"Unknown {what} {key!r}. There are none beyond those that every bound takes.")
            raise unknown(what, key, dict.fromkeys(known))
    return {kind.name: {key: keywords[key] for key in kind.keywords() if key in keywords} for kind in kinds}
