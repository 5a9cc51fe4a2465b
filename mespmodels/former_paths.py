"""Module paths that released programs and plug-ins use, and where each leads now."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType

_FOLDERS = {
    "core": "arrays base errors gamma linalg majorant paths region rows tolerances",
    "transforms": "complement mix",
    "export": "pyomo_model",
}
_PRESENT = {
    f"mespmodels.formulations.{name}": f"mespmodels.formulations.{folder}.{name}"
    for folder, names in _FOLDERS.items()
    for name in names.split()
} | {
    "mespmodels.formulations.instances.base": "mespmodels.formulations.core.instance",
    "mespmodels.solvers.precompile": "mespmodels.precompile",
    "mespmodels.solvers.pyomo_solver": "mespmodels.modelling.pyomo_solver",
}


class _Redirect:
    """Both paths give the very same module, loaded on first use. importlib.abc is too slow to import for a base."""

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in _PRESENT else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_PRESENT[module.__name__])

    def get_code(self, fullname: str) -> CodeType:
        """What `python -m` runs."""
        return compile(f"import runpy; runpy.run_module({_PRESENT[fullname]!r}, run_name='__main__')", fullname, "exec")


def keep_importable() -> None:
    sys.meta_path.append(_Redirect())
