"""How the kernels are compiled, and how they reach BLAS and LAPACK."""

import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, event, types
from numba.extending import get_cython_function_address, intrinsic

from mespmodels.jit import interpreted
from mespmodels.jit.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Letters that BLAS takes as options.
LOWER, LEFT, PLAIN, TRANSPOSED = (ord(letter) for letter in "LLNT")

_ROUTINES = {
    "blas": ("dgemm", "dgemv", "dsyrk", "dtrmm", "dtrsm", "ssyrk", "strsm", "strsv", "sgemv"),
    "lapack": ("dgeqrf", "dpotrf", "dtrtri", "spotrf"),
}
# Calling by symbol instead of by address is what lets numba cache the machine code.
for _library, _names in _ROUTINES.items():
    for _name in _names:
        binding.add_symbol(f"mesp_{_name}", get_cython_function_address(f"scipy.linalg.cython_{_library}", _name))

_IMPORT = re.compile(rb"^from (mespmodels[\w.]*) import \(?((?<=\()[^)]+|[\w, ]+)", re.MULTILINE)


@cache
def _source(module: str) -> bytes:
    file = getattr(sys.modules.get(module), "__file__", None)
    return Path(file).read_bytes() if file and Path(file).is_file() else b""


@cache
def _checksum(module: str) -> int:
    """numba's cache notices a change in a kernel's own file only, so all that it imports goes into its name."""
    reached = [module]
    for name in reached:
        for home, members in _IMPORT.findall(_source(name)):
            for path in (home, *(b"%s.%s" % (home, part.split()[0]) for part in members.split(b",") if part.strip())):
                if path.decode() not in reached:
                    reached.append(path.decode())
    return zlib.crc32(b"".join(map(_source, reached)))


def compiled(function: Function) -> Function:
    """A kernel that Python calls."""
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)  # as silent as the machine code
    function.__qualname__ += f"_{_checksum(function.__module__)}"
    kernel = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    with suppress(RuntimeError):  # no source file to name a cache after
        kernel._cache = KernelCache(function)
    return cast(Function, kernel)


def inner(function: Function) -> Function:
    """A kernel that only other kernels call."""
    return cast(Function, numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(function))


def guiding(function: Function) -> Function:
    """An inner kernel whose arithmetic may be reordered, because no bound depends on how it rounds."""
    options = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy"}
    return cast(Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function))


def bare(function: Function) -> Function:
    """An inner kernel that allocates nothing, so counts no references, and whose sums may be taken in any order."""
    options = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "_nrt": False}
    return cast(Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function))


@contextmanager
def on_compiling(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` whenever a kernel starts to compile instead of loading from the cache."""

    def on_start(_: object, started: event.Event) -> None:
        if isinstance(getattr(started.data["dispatcher"], "_cache", None), KernelCache):  # not the caller's own numba
            notify()

    members = {"on_start": on_start, "on_end": lambda self, _: None}
    with event.install_listener("numba:compile", type("Listener", (event.Listener,), members)()):
        yield


def _fortran(_: Any, name: Any, arguments: Any) -> Any:
    """Call a BLAS or LAPACK routine; the result is its last argument when that is an integer.

    Arrays go as they lie in memory, so a routine sees a matrix transposed.
    """
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                scalar = context.cast(builder, value, kind, types.int32) if isinstance(kind, types.Integer) else value
                pointer = cgutils.alloca_once_value(builder, scalar)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, signature, f"mesp_{name.literal_value}"), pointers)
        return builder.load(builder.bitcast(pointers[-1], cgutils.int32_t.as_pointer()))

    return types.int32(name, arguments), generate


fortran: Callable[[str, tuple[Any, ...]], int] = intrinsic(prefer_literal=True)(_fortran)
if numba.config.DISABLE_JIT:
    fortran = interpreted.fortran
