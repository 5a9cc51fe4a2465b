import subprocess
import sys

from conftest import ROOT

SCRIPT = """
import importlib, sys
import copy, numpy as np
import mespmodels as mm, mespmodels.precompile
from mespmodels.jit.cache import KernelCache
rng = np.random.default_rng(0)
sites = mm.MESP(mm.Covariance.from_kernel(rng.random((60, 2)), range=0.3), 20)
mm.solve(sites, progress=False)
mm.solve(copy.deepcopy(sites), progress=False)
rows = {"A": rng.random((2, 40)), "b": [7, 7]}
mm.solve(mm.DOptimal(rng.normal(size=(40, 8)), 12, **rows), node_limit=20, progress=False)
for module in map(importlib.import_module, sys.argv[1:]):
    for name, kernel in vars(module).items():
        if isinstance(getattr(kernel, "_cache", None), KernelCache):
            forms = 2 if kernel.__module__.endswith("groups.search") else 1
            print(module.__name__, name, len(kernel.signatures) == forms)
"""


def test_precompile_leaves_out_no_kernel():
    """In a process of its own, where no other test has loaded one. Real solves must need no other form of any."""
    sources = [path for path in (ROOT / "mespmodels").rglob("*.py") if "\n@compiled" in path.read_text("utf-8")]
    modules = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in sources]
    lines = subprocess.run([sys.executable, "-c", SCRIPT, *modules], capture_output=True, text=True, check=True).stdout
    assert lines.count("True") >= len(modules)
    assert [line for line in lines.splitlines() if line.endswith("False")] == []
