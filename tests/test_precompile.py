import subprocess
import sys

from conftest import ROOT

SCRIPT = """
import importlib, sys
import mespmodels.precompile
from mespmodels.jit.cache import KernelCache
for module in map(importlib.import_module, sys.argv[1:]):
    for name, kernel in vars(module).items():
        if isinstance(getattr(kernel, "_cache", None), KernelCache):
            print(module.__name__, name, bool(kernel.signatures))
"""


def test_precompile_leaves_out_no_kernel():
    """In a process of its own, where no other test has loaded one."""
    sources = [path for path in (ROOT / "mespmodels").rglob("*.py") if "\n@compiled" in path.read_text("utf-8")]
    modules = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in sources]
    lines = subprocess.run([sys.executable, "-c", SCRIPT, *modules], capture_output=True, text=True, check=True).stdout
    assert lines.count("True") >= len(modules)
    assert [line for line in lines.splitlines() if line.endswith("False")] == []
