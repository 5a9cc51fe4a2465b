"""Run the benchmark: python benchmarks/run.py [--full] [--against COMMIT] [--json FILE] [GROUP ...]

Each group runs in a process of its own, so that its peak memory is its own. A wrong answer stops the run.
"""

import argparse
import compileall
import io
import json
import os
import platform
import resource
import subprocess
import sys
import tarfile
import tempfile
from importlib.metadata import version
from pathlib import Path

import backend_cases
import baseline_cases
import cousin_cases
import design_cases
import field_cases
import group_cases
import many_cases
import measure
import model_cases
import regret_cases
import search_cases
import system_cases

GROUPS = {
    name: function
    for module in (
        search_cases,
        regret_cases,
        field_cases,
        group_cases,
        many_cases,
        design_cases,
        cousin_cases,
        baseline_cases,
        backend_cases,
        model_cases,
        system_cases,
    )
    for name, function in vars(module).items()
    if getattr(function, "__module__", None) == module.__name__ and name.islower() and not name.startswith("_")
}
# The groups that earlier releases can finish, for --against.
COMPARED = (
    "classic",
    "data2000",
    "field100",
    "constrained",
    "fusion",
    "start_up",
    "nodes_by_back_end",
    "searches_on_models",
)


def machine():
    details = Path("/proc/cpuinfo")
    models = (
        [line.split(":")[1].strip() for line in details.read_text().splitlines() if "model name" in line]
        if details.exists()
        else []
    )
    packages = {name: version(name) for name in ("mespmodels", "numpy", "scipy", "numba", "scs")}
    return {
        "cpu": (models or [platform.processor()])[0],
        "cores": os.cpu_count(),
        "blas threads": 1,
        "python": platform.python_version(),
        **packages,
    }


def run_group(name, full):
    measure.warm_up()
    try:
        for row in GROUPS[name](full):
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
            print(json.dumps(row | {"peak MB": round(peak)}), flush=True)
    except measure.NoData as missing:
        print(json.dumps({"case": name, "status": f"skipped: {missing} is not under MESP_DATA"}))


def shown(key, value):
    return (
        f"{key} {value:.6f}"
        if key == "value"
        else f"{key} {value:.4g}"
        if isinstance(value, float)
        else f"{key} {value}"
    )


def rows_of(name, full, source=None):
    """The group's rows, from this checkout or from the one in `source`."""
    command = [sys.executable, __file__, "--child", name, *["--full"] * full]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | ({"PYTHONPATH": source} if source else {})
    if source:  # which may not know it, and then refuses it
        environment.pop("MESP_LARGE_DATA", None)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment, cwd=source) as child:
        yield from map(json.loads, child.stdout)
    if child.returncode:
        sys.exit(f"The group {name} failed.")


def unpack(commit, folder):
    archive = subprocess.run(
        ["git", "archive", commit], cwd=Path(__file__).parent.parent, check=True, stdout=subprocess.PIPE
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    for checkout in (Path(folder), Path(__file__).parent.parent):  # as an install does
        for package in ("mespmodels", "formulations", "solvers"):
            compileall.compile_dir(checkout / package, quiet=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--full", action="store_true", help="every size, and the runs that take minutes")
    parser.add_argument("--against", metavar="COMMIT", help=f"run it too, and give ratios, on {', '.join(COMPARED)}")
    parser.add_argument("--json", type=Path, help="also save the rows here")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if unknown := set(flags.groups) - set(GROUPS):
        parser.error(f"unknown groups {sorted(unknown)}; choose from {', '.join(GROUPS)}")
    if flags.child:
        return run_group(flags.groups[0], flags.full)
    record = {"machine": machine(), "full": flags.full}
    print(record["machine"])
    with tempfile.TemporaryDirectory() as source:
        if flags.against:
            unpack(flags.against, source)
        for name in flags.groups or GROUPS:
            compared = rows_of(name, flags.full, source) if flags.against and name in COMPARED else ()
            earlier = {row["case"]: row["seconds"] for row in compared if "seconds" in row}
            for row in rows_of(name, flags.full):
                if row["case"] in earlier and row.get("status") != "time_limit":
                    row |= {"earlier seconds": earlier[row["case"]], "speed-up": earlier[row["case"]] / row["seconds"]}
                record.setdefault(name, []).append(row)
                print(
                    f"{row['case']:46}",
                    *(shown(*entry) for entry in row.items() if entry[0] != "case"),
                    sep="  ",
                    flush=True,
                )
            if flags.json:
                flags.json.write_text(json.dumps(record, indent=1))


if __name__ == "__main__":
    main()
