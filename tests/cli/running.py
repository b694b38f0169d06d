"""Running `aid` in this process, or in one of its own where signals and limits matter."""

import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
from typer.testing import CliRunner

from aidcore.cli.app import app

ROOT = Path(__file__).resolve().parents[2]
ENGEL = ROOT / "specs" / "data" / "engel.csv"
ENGEL_OBJECTIVE = 17559.93264762569  # twice the check loss that R's quantreg reaches


def aid(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def start(*arguments, prelude="", **streams):
    """`prelude` runs first, and may call `ready()` to tell the test that its moment has come."""
    code = "import sys\nready = lambda: print('ready', file=sys.stderr, flush=True)\n"
    code += f"{textwrap.dedent(prelude)}\nfrom aidcore.cli import main\nmain()"
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(command, text=True, env=os.environ | {"TERM": "xterm"}, **streams)


def finish(process):
    """The exit code and both streams. The timeout only keeps a failure from hanging the tests."""
    try:
        out, err = process.communicate(timeout=60)
    finally:
        process.kill()
    assert "Traceback" not in (err or "")
    return process.returncode, out, err


def write_spec(folder, data=None, problem=None, **sections):
    """A regression on a copy of Engel's table, except as told."""
    (folder / "engel.csv").write_bytes(ENGEL.read_bytes())
    spec = {
        "data": {"path": "engel.csv", "target": "foodexp"} | (data or {}),
        "problem": {"kind": "regression"} | (problem or {}),
    }
    path = folder / "spec.json"
    path.write_text(json.dumps(spec | sections))
    return path


def endless_search(folder, **sections):
    """The best 25 of 60 columns of noise, and the table itself."""
    table = np.random.default_rng(0).normal(size=(3000, 61))
    header = ",".join([*(f"x{j}" for j in range(60)), "y"])
    np.savetxt(folder / "noise.csv", table, delimiter=",", header=header, comments="")
    data, problem = {"path": "noise.csv", "target": "y"}, {"kind": "subset", "size": 25}
    return write_spec(folder, data, problem, **sections), table
