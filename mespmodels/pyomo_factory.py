"""Offers SolverFactory("mespmodels") once Pyomo is imported, without importing it. Pyomo has no entry point for it."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

_FACTORY = "pyomo.opt.base.solvers"


def _solver(**arguments: object) -> object:
    return import_module("mespmodels.modelling.pyomo_solver").PyomoSolver(**arguments)


def _register(module: ModuleType) -> None:
    module.SolverFactory.register("mespmodels", doc="Models exported by mespmodels, grey box included")(_solver)


class _Watch:
    """Lets the factory's module load as it would, and then registers."""

    looking = False

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if fullname != _FACTORY or self.looking:
            return None
        self.looking = True
        try:
            spec = find_spec(fullname)
        finally:
            self.looking = False
        if spec is not None:
            self._loader, spec.loader = spec.loader, self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert self._loader is not None
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _register(module)


def offer_to_pyomo() -> None:
    if _FACTORY in sys.modules:
        _register(sys.modules[_FACTORY])
    else:
        sys.meta_path.insert(0, _Watch())
