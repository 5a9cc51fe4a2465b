"""Bounds and back ends that were registered in this process, for workers that have never imported their code.

cloudpickle sends what was defined in a script or a notebook by value, and the rest by its module's name.
"""

import os
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import cloudpickle

from mespmodels.formulations import registry
from mespmodels.formulations.plugins.contract import is_ours
from mespmodels.solvers import dispatch

T = TypeVar("T")

_STARTED = uuid.uuid4()  # with the process's number, which a fork changes, it tells processes apart


@dataclass(frozen=True)
class Plugins:
    sender: tuple[uuid.UUID, int]
    bounds: dict[str, bytes]
    backends: dict[str, bytes]

    @staticmethod
    def here() -> "Plugins":
        bounds = {name: _packed(kind) for name, kind in registry.formulations().items() if not is_ours(kind)}
        backends = {name: _packed(one) for name, one in dispatch.backends().items() if not is_ours(type(one))}
        return Plugins((_STARTED, os.getpid()), bounds, backends)

    def call(self, function: Callable[..., T], *arguments: object) -> T:
        """Register them, and then call the function. One that did not travel fails only the tasks that name it."""
        if self.sender != (_STARTED, os.getpid()):
            for name, packed in self.bounds.items():
                registry.forget(name)
                with suppress(Exception):
                    registry.register_formulation(pickle.loads(packed), replace=True)
            for packed in self.backends.values():
                with suppress(Exception):
                    dispatch.register_backend(pickle.loads(packed), replace=True)
        return function(*arguments)


def _packed(plugin: object) -> bytes:
    with suppress(Exception):  # it holds a lock, an open file or the like
        return bytes(cloudpickle.dumps(plugin))
    return b""


@dataclass(frozen=True)
class _Parcel:
    shared: object

    def __reduce__(self) -> tuple[object, ...]:
        return Plugins.call, (Plugins.here(), pickle.loads, pickle.dumps(self.shared))


def packed_with_plugins(shared: object) -> bytes:
    """A pickle of `shared` that registers the plug-ins as it is loaded."""
    return pickle.dumps(_Parcel(shared))
