"""What the intrinsic of compiler.py does, in plain Python, for NUMBA_DISABLE_JIT=1."""

import ctypes

import numpy as np
from llvmlite import binding
from numpy.typing import NDArray


def fortran(name: str, arguments: tuple[float | NDArray[np.generic], ...]) -> int:
    """Call a BLAS or LAPACK routine; the result is its last argument when that is an integer."""
    held = [
        np.array(value, np.int32) if isinstance(value, int | np.integer) else np.asarray(value) for value in arguments
    ]
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(held))(binding.address_of_symbol(f"mesp_{name}"))
    routine(*(array.ctypes.data for array in held))
    return int(held[-1].item()) if held[-1].dtype == np.int32 and not held[-1].ndim else 0
