"""How long the command takes to start and to stop, and what a small regression imports."""

from __future__ import annotations

import compileall
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import ROOT, Bench

AID = str(Path(sys.executable).with_name("aid"))
HEAVY = ("pyomo", "dask", "distributed", "matplotlib", "sklearn")


def run(bench: Bench) -> None:
    for folder in ("aidcore", "plugins"):  # as an installation does
        compileall.compile_dir(ROOT / folder, quiet=1)
    commands = {
        'python -c "import numpy"': [sys.executable, "-c", "import numpy"],
        "aid --help": [AID, "--help"],
        "aid solve specs/engel.toml": [AID, "solve", str(ROOT / "specs" / "engel.toml")],
    }
    seconds = {
        name: bench.time(partial(subprocess.run, command, check=True, capture_output=True)).seconds
        for name, command in commands.items()
    }
    numpy = next(iter(seconds.values()))
    rows = [
        {"command": name, "seconds": taken, "× NumPy's import": taken / numpy}
        for name, taken in seconds.items()
    ]
    bench.table("Starting (`aid --help` may take twice NumPy's import)", rows)

    code = (
        f"import aidcore; aidcore.solve({str(ROOT / 'specs' / 'engel.toml')!r}); result = list(sys.modules)"
    )
    modules, _ = bench.in_new_process(code)
    bench.table(
        "What a small regression imports", [{name: "yes" if name in modules else "no" for name in HEAVY}]
    )

    with tempfile.TemporaryDirectory() as folder:
        spec = _endless_search(Path(folder))
        stops = [
            _stop(spec, solver, 1 if bench.quick else 6) for solver in ("interior-point", "highs", "pyomo")
        ]
    bench.table("Ctrl-C in a search for 25 of 60 columns (it may take two seconds)", stops)


def _endless_search(folder: Path) -> Path:
    header = ",".join([*(f"x{j}" for j in range(60)), "y"])
    table = np.random.default_rng(0).normal(size=(3000, 61))
    np.savetxt(folder / "noise.csv", table, delimiter=",", header=header, comments="")
    spec = folder / "noise.toml"
    spec.write_text('data = { path = "noise.csv", target = "y" }\nproblem = { kind = "subset", size = 25 }\n')
    return spec


def _stop(spec: Path, solver: str, after: float) -> dict[str, object]:
    command = [AID, "solve", str(spec), "--quiet", "--set", f"solver.kind={solver}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        time.sleep(after)
        began = time.perf_counter()
        process.send_signal(signal.SIGINT)
        printed = process.communicate()[0]
    kept = "yes" if "best fit found" in printed else "no"
    return {
        "solver": solver,
        "seconds": time.perf_counter() - began,
        "exit": process.returncode,
        "fit kept": kept,
    }
