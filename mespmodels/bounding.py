"""From a problem and a bound's name to a model, and to a certified number."""

import copy
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mespmodels import gate
from mespmodels.bound_result import Bound, Fixing
from mespmodels.config import Config, ConfigSource, bound_names
from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Expression
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.threads import one_blas_thread
from mespmodels.formulations.core.tolerances import EPS
from mespmodels.modelling import Model
from mespmodels.problems.base import Problem, require_problem
from mespmodels.tuning.fixing import fixed_point
from mespmodels.tuning.recipe import Recipe, checked_mask
from mespmodels.tuning.trial import try_declared

__all__ = ["Bound", "Fixing", "Model", "bound", "fix", "formulate"]

Scaling: TypeAlias = str | ArrayLike
Mask: TypeAlias = str | ArrayLike | None


def aligned_mask(problem: Problem, mask: Mask) -> Mask:
    """The mask, checked, and in the order of the problem's labels if it has its own."""
    if mask is not None and not isinstance(mask, str):
        given = gate.square(mask, "The mask")
        M = problem.labels.matrix(given, "The mask") if len(given.rows or ()) == problem.n else given.values
        if given.precision > EPS and M.shape == (problem.n, problem.n):
            rounding = 8 * given.precision
            if max(np.abs(M - M.T).max(), np.abs(np.diagonal(M) - 1).max()) <= rounding:
                # Any correlation matrix gives a valid bound, so one within the rounding of the user's type serves.
                M = linalg.correlation((M + M.T) / 2 + rounding * problem.n * np.eye(problem.n))
        mask = M
    checked: Mask = checked_mask(mask, problem.n)
    return checked


def _private(problem: Problem, value: gate.Data, role: str) -> gate.Data:
    """A scaling or a keyword's value: an array is copied, and one with labels is put in the variables' order."""
    if gate.index_of(value) is not None or (role == "scaling" and isinstance(value, Mapping)):
        return problem.labels.vector(value, role, complete=True)
    if np.ma.is_masked(value):
        raise InputError(f"{role} has masked entries. Fill them in.")
    return copy.deepcopy(value) if isinstance(value, np.ndarray | list) else value


def formulate(
    problem: Problem,
    name: str | Sequence[str],
    *,
    scaling: Scaling = "auto",
    complement: bool = False,
    mask: Mask = None,
    x: Expression | None = None,
    config: ConfigSource = None,
    **keywords: Any,
) -> Model:
    """The named bound as a model, to inspect, export or edit.

    Parameters
    ----------
    problem, name, scaling, complement, mask, config, **keywords
        As for `bound`.
    x : cvxpy.Variable, optional
        Your own variable of n entries, or an affine expression, to build the bound on.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If a name or keyword is unknown, or an option does not suit the bound or the problem.

    Examples
    --------
    >>> import cvxpy as cp
    >>> x = cp.Variable(3)
    >>> model = mm.formulate(mm.MESP(np.diag([1.0, 2.0, 4.0]), 1), "ddfact", x=x)
    >>> _ = cp.Problem(cp.Maximize(model.objective - 5 * x[2]), model.constraints).solve(solver="CLARABEL")
    >>> int(x.value.argmax())
    1
    """
    require_problem(problem)
    if problem.replicated:
        raise InputError(
            "A model's x is 0 or 1, so it cannot state replicates. Use bound or solve, or drop replicates."
        )
    return _formulated(problem, name, scaling, complement, mask, x, config, keywords)


def _formulated(
    problem: Problem,
    name: str | Sequence[str],
    scaling: Scaling,
    complement: bool,
    mask: Mask,
    x: Expression | None,
    config: ConfigSource,
    keywords: dict[str, Any],
) -> Model:
    if not isinstance(complement, bool | np.bool_):
        raise InputError(
            "complement must be True or False. To complement one part of a mix, name it like 'ddfact-comp'."
        )
    names, settings = bound_names(name), Config.load(config)
    scaling = _private(problem, scaling, "scaling")
    keywords = {key: _private(problem, value, key) for key, value in keywords.items()}
    recipe = Recipe(names, scaling, bool(complement), aligned_mask(problem, mask), settings.keywords(names, keywords))
    return Model(problem, recipe, settings, x)


def bound(
    problem: Problem,
    name: str | Sequence[str],
    *,
    backend: str | None = None,
    scaling: Scaling = "auto",
    complement: bool = False,
    mask: Mask = None,
    config: ConfigSource = None,
    **keywords: Any,
) -> Bound:
    """A certified upper bound on the problem's optimum.

    A back end proposes a point of the relaxation. That gives an affine majorant, objective(S) <= c + sum(g[S]), whose
    largest feasible value is the bound; so an inaccurate solve gives a weaker bound and never a wrong one.

    Parameters
    ----------
    problem : Problem
        What to bound, with its constraints and forced variables.
    name : str or list of str
        A bound of docs/formulations.md, or several for their best mix. The suffix "-comp" complements one.
    backend : str, optional
        By default the configured one, which is "auto" unless set.
    scaling : str, number or array
        "none", "ordinary", "general" or "double", each optimised; or gamma itself, or the vector Upsilon. Where s is
        the rank of C, linx takes `numpy.inf` for its limit.
    complement : bool
        Whether to bound the problem on inv(C) that chooses the n - s variables to leave out.
    mask : matrix or "auto", optional
        A correlation matrix M, for the bound on C o M; or search for one.
    config : mapping, path or Config, optional
        Settings; see `Config.load`.
    **keywords
        The bound's own parameters, such as `kappa` of ddfact-aug. In a mix, each goes to the parts that take it.

    Returns
    -------
    Bound

    Raises
    ------
    InputError
        If a name or keyword is unknown, or an option does not suit the bound or the problem.
    BackendError
        If the back end is missing, unsuitable or fails.

    Examples
    --------
    >>> problem = mm.MESP(np.eye(4) + 1, 2)
    >>> mm.bound(problem, "ddfact-aug", kappa=0.5).value < mm.bound(problem, "ddfact").value
    True
    """
    began = time.perf_counter()
    if "x" in keywords:
        raise InputError("bound takes no x. To build a bound on your own variable, use formulate.")
    require_problem(problem)
    found = _formulated(problem, name, scaling, complement, mask, None, config, keywords).bound(backend)
    if problem.replicated:  # the instance has a variable for each possible run
        owners = np.array(problem.to_positions(range(len(found.x))))
        found = replace(found, x=np.bincount(owners, found.x, problem.n).astype(float), _replicated=True)
    object.__setattr__(found, "seconds", time.perf_counter() - began)
    return found


def fix(
    problem: Problem | Model,
    lower_bound: float,
    bounds: str | Sequence[str | Sequence[str]] | None = None,
    *,
    backend: str | None = None,
    config: ConfigSource = None,
) -> Fixing:
    """Fix variables by duals, bound the smaller problem again, and so on until no bound fixes any more.

    Parameters
    ----------
    problem : Problem or Model
        A model from `formulate` is fixed by its own bound, with its scaling, mask, keywords and constraints.
    lower_bound : float
        The value of a feasible subset.
    bounds : list, optional
        They take turns; an entry such as "linx+ddfact" is a mix. By default, those of `compare`.
    backend, config
        As for `bound`.

    Returns
    -------
    Fixing
        The free variables that are out, and in, in every subset worth at least `lower_bound`.

    Raises
    ------
    InputError
        If `lower_bound` is no number, or is shown to be above the optimum.

    Examples
    --------
    >>> mm.fix(mm.MESP(np.diag([1.0, 2.0, 4.0]), 2), np.log(8), ["linx", "ddfact"])
    Fixing(zeros=(0,), ones=(1, 2))
    """
    if isinstance(lower_bound, bool) or not isinstance(lower_bound, Real) or np.isnan(float(lower_bound)):
        raise InputError(f"fix takes a number, such as result.value, not {lower_bound!r}.")
    if isinstance(problem, Model):
        if bounds is not None:
            raise InputError("A model is fixed by its own bound. Leave `bounds` out, or pass model.problem.")
        searches = [problem.as_search(config)]
    else:
        require_problem(problem)
        if problem.replicated:
            raise InputError("fix gives zeros and ones, which do not describe replicates. Use solve.")
        names = problem.instance.default_bounds if bounds is None else bounds
        listed = names.split(",") if isinstance(names, str) else names
        searches = [formulate(problem, name, config=config).as_search() for name in listed]
    if not searches:
        raise InputError("There is no bound to fix by. Name at least one, or leave `bounds` out.")
    instance = searches[0][0].instance
    turns = [(recipe, settings.method(recipe.names, backend)) for _, recipe, settings in searches]
    with one_blas_thread():
        for recipe, _ in turns:
            try_declared(instance, recipe)
        state = fixed_point(instance, turns, float(lower_bound))
    zeros, ones = (np.flatnonzero((state == side) & (instance.region.state == FREE)) for side in (OUT, IN))
    return Fixing(tuple(zeros.tolist()), tuple(ones.tolist()))
