"""A function of C, s and x as a bound."""

import inspect
from collections.abc import Callable, Sequence
from numbers import Real
from pathlib import Path
from typing import ClassVar, TypeVar

import numpy as np

from mespmodels.formulations import registry
from mespmodels.formulations.core.arrays import Expression, Indices, Vector
from mespmodels.formulations.core.base import Declaration, Formulation, Keywords
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.scalable import Scaling
from mespmodels.formulations.instances.entropy import Entropy

Function = TypeVar("Function", bound=Callable[..., object])

_TAKEN_KEYWORDS = frozenset(
    "problem name s x backend backends scaling scalings complement mask masks config bounds search workers executor "
    "tolerance".split()
)
_TAKEN_NAMES = ("auto", "default", "pivot", "groups")


class Relaxation(Formulation):
    """The base of the classes that `relaxation` makes."""

    function: ClassVar[Callable[..., object]]
    defaults: ClassVar[Keywords]
    scale: ClassVar[str | None]

    def __init__(self, instance: Entropy, **keywords: object) -> None:
        super().__init__(instance)
        self.C, self._given, self._values = instance.padded, keywords, {**self.defaults, **keywords}
        if missing := [key for key, value in self._values.items() if value is inspect.Parameter.empty]:
            raise InputError(f"The {self.name} bound needs its keyword {missing[0]}. Pass it, or give it a default.")
        if self.scale is not None:
            start = self._values[self.scale]
            if not (isinstance(start, Real) and 0 < float(start) < np.inf):
                raise InputError(
                    f"{self.scale} is the scale of {self.name}, so it must be a positive number: {start!r}."
                )
            self._start = float(start)
        for key in self.per_variable:
            if self._values[key] is not None and np.shape(self._values[key])[:1] != (instance.n,):
                raise InputError(f"{key} of {self.name} must have an entry for each of the {instance.n} variables.")

    def __reduce__(self) -> tuple[object, ...]:
        return _blank, (self.name,), self.__getstate__()  # the class has no module to be imported from

    def declare(self, x: Expression) -> Declaration:
        # A copy, which the function may change. What it returns is checked by its reader.
        return type(self).function(self.C.copy(), self.instance.s, x, **self._values)  # type: ignore[return-value]

    @classmethod
    def origin(cls) -> str:
        function = inspect.unwrap(cls.function)
        if not inspect.isfunction(function):
            return f"a {type(function).__name__}"
        code = function.__code__
        return f"{function.__name__}, at line {code.co_firstlineno} of {Path(code.co_filename).name}"

    @classmethod
    def keywords(cls) -> tuple[str, ...]:
        return tuple(cls.defaults)

    @classmethod
    def keywords_at_node(cls, keywords: Keywords, kept: Indices) -> Keywords:
        given = {**cls.defaults, **keywords}
        return {**keywords, **{key: np.asarray(given[key])[kept] for key in cls.per_variable if given[key] is not None}}

    def choose_scaling(self, scaling: Scaling) -> None:
        automatic = isinstance(scaling, str) and scaling == "auto"
        if self.scale is None and not (automatic or (isinstance(scaling, str) and scaling == "none")):
            raise InputError(
                f"The {self.name} bound names no scale. Leave `scaling` out, or name one of its keywords, as in "
                f'@mm.relaxation("{self.name}", scale="gamma").'
            )
        if self.scale in self._given and not automatic:
            raise InputError(f"Both {self.scale} and `scaling` set the scale of {self.name}. Leave one out.")
        super().choose_scaling(self._start if self.scale in self._given else scaling)

    def set_scale(self, scale: Vector) -> None:
        if len(scale) > 1:
            raise InputError(f"The scale of {self.name} is one number, {self.scale}.")
        self._values[str(self.scale)] = float(scale[0])

    def initial_log_scale(self) -> Vector:
        return np.log([self._start]) if self.scaling == "ordinary" else np.zeros(0)

    def rescale(self, log_scale: Vector) -> None:
        self.log_scale = log_scale
        if len(log_scale):
            self.set_scale(np.exp(log_scale))

    def parameters(self) -> dict[str, object]:
        return dict(self._values)


def _blank(name: str) -> Formulation:
    return object.__new__(registry.lookup(name)[0])


def relaxation(
    name: str, *, scale: str | None = None, per_variable: Sequence[str] = (), replace: bool = False
) -> Callable[[Function], Function]:
    """Make a bound of a function `f(C, s, x, **keywords)` that returns a concave cvxpy expression.

    The function may also return the expression and a list of constraints, on x and on variables of its own, which need
    bounds. Its claim is that the expression can reach ldet C[S,S] wherever x marks a subset S of s variables. The
    library adds 0 <= x <= 1, the count and the problem's rows. It calls the function again with the smaller C and s of
    each node, and with those of a complement or a mask. docs/plugins.md has the rules.

    Parameters
    ----------
    name : str
        What `bound`, `compare`, `solve` and the config call it.
    scale : str, optional
        A keyword that gives a bound at any positive value. The library searches for the best, from its default, unless
        the caller gives one.
    per_variable : list of str
        Keywords that have an entry for each variable, and are cut down with C at each node.
    replace : bool
        Whether it may take the place of another bound of that name. Running a definition again always may.

    Returns
    -------
    callable
        A decorator, which returns the function unchanged.

    Raises
    ------
    InputError
        If the name is taken, or the function's arguments do not fit.

    Examples
    --------
    >>> import cvxpy as cp
    >>> @mm.relaxation("mean-of-variances")
    ... def mean_of_variances(C, s, x):
    ...     return s * cp.log(np.diag(C) @ x / s)
    >>> mm.solve(mm.MESP(np.diag([1.0, 2.0, 4.0]), 2), bound="mean-of-variances").indices
    (1, 2)
    """
    if not isinstance(name, str):
        raise InputError('A relaxation needs a name: write @mm.relaxation("my-bound") above the function.')
    plain = name and name.isprintable() and set(name).isdisjoint("+, ")
    if not plain or name.lower() in _TAKEN_NAMES or name.lower().endswith(registry.COMPLEMENT_SUFFIX):
        raise InputError(
            f"{name!r} cannot name a bound. Choose one without spaces, commas and '+' that does not end in -comp, and "
            f"is none of {', '.join(_TAKEN_NAMES)}."
        )

    def register(function: Function) -> Function:
        defaults = _keywords_of(function, name)
        listed = (per_variable,) if isinstance(per_variable, str) else tuple(per_variable)
        for key in (*listed, *([] if scale is None else [scale])):
            if key not in defaults:
                raise InputError(f"The function of {name} has no keyword {key!r}. Add it after x, with a default.")
        members = {"name": name, "function": staticmethod(function), "defaults": defaults, "scale": scale}
        members |= {"per_variable": listed, "declare": Relaxation.declare, "__module__": function.__module__}
        if scale is not None:
            members |= {"scalings": ("none", "ordinary"), "default_scaling": "ordinary"}
        kind = type(getattr(function, "__qualname__", name), (Relaxation,), members)
        earlier = registry.formulations().get(name)
        again = earlier is not None and (earlier.__module__, earlier.__name__) == (kind.__module__, kind.__name__)
        registry.register_formulation(kind, replace=replace or again)
        return function

    return register


def _keywords_of(function: Callable[..., object], name: str) -> Keywords:
    """Each keyword's default."""
    arguments = list(inspect.signature(function).parameters.values()) if callable(function) else []
    leading, rest = arguments[:3], arguments[3:]
    if isinstance(function, type) or len(leading) < 3 or any(a.kind > a.POSITIONAL_OR_KEYWORD for a in leading):
        raise InputError(f"The relaxation {name} must be a function whose first three arguments are C, s and x.")
    for argument in rest:
        if argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            raise InputError(f"The function of {name} takes {argument}. Name each of its keywords instead.")
        if argument.name in _TAKEN_KEYWORDS:
            raise InputError(f"The keyword {argument.name} of {name} is one of the library's own. Rename it.")
    return {argument.name: argument.default for argument in rest}
