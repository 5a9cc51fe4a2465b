"""One quiet call of cyipopt."""

import logging
from dataclasses import dataclass
from typing import Protocol

import cyipopt
import numpy as np

from mespmodels.formulations.core.arrays import Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.solvers.base import Options, accepted

_OPTIONS = {
    "option_file_name": "",  # or an ipopt.opt in the working folder would overrule everything
    "print_level": 0,
    "sb": "yes",
    "bound_relax_factor": 0.0,  # or x goes negative
    "max_iter": 1000,
    "mu_strategy": "adaptive",
    "limited_memory_max_history": 30,
}
_INVALID_OPTION = -12


class Program(Protocol):
    """cyipopt's callbacks, with the limits of the variables and of the rows."""

    lower: Vector
    upper: Vector
    least: Vector
    most: Vector
    has_hessian: bool


@dataclass(frozen=True)
class Report:
    x: Vector
    status: int
    message: str
    row_multipliers: Vector
    lower_multipliers: Vector
    upper_multipliers: Vector

    @property
    def solved(self) -> bool:
        return self.status in (0, 1)


class _Blank:
    def objective(self, x: Vector) -> float:
        return 0.0

    def gradient(self, x: Vector) -> Vector:
        return np.zeros(1)


def _trial(key: str, value: object) -> None:
    cyipopt.Problem(1, 0, _Blank()).add_option(key, value)


def run(program: Program, start: Vector, own: Options, given: Options) -> Report:
    """Solve under the user's `given` options, over the caller's `own`."""

    def muted(record: logging.LogRecord) -> bool:  # cyipopt logs every callback
        return False

    hessians = {"hessian_approximation": "exact" if program.has_hessian else "limited-memory"}
    logger = logging.getLogger("cyipopt")
    logger.addFilter(muted)
    try:
        options = {**_OPTIONS, **hessians, **own, **accepted("Ipopt", given, _trial)}
        if options["hessian_approximation"] == "exact" and not program.has_hessian:
            raise InputError("This bound has no Hessian for Ipopt. Remove the option hessian_approximation = 'exact'.")
        limits = program.lower, program.upper, program.least, program.most
        problem = cyipopt.Problem(len(start), len(program.least), program, *limits)
        for key, value in options.items():
            problem.add_option(key, value)
        x, info = problem.solve(start)
    finally:
        logger.removeFilter(muted)
    if info["status"] == _INVALID_OPTION:
        listed = ", ".join(f"{key} = {value!r}" for key, value in given.items())
        raise InputError(f"Ipopt refused its options ({listed}). One may name a linear solver that this build lacks.")
    text = info["status_msg"]
    message = f"{(text.decode() if isinstance(text, bytes) else text).rstrip('.')} (status {info['status']})"
    return Report(x, info["status"], message, info["mult_g"], info["mult_x_L"], info["mult_x_U"])
