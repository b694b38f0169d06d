"""Regenerate the paper's experiments: its method, beside a direct solve and aidcore's default."""

from __future__ import annotations

import argparse
from pathlib import Path

from benchmarks.harness import ROOT
from paper_experiments.lab import Lab
from paper_experiments.studies import STUDIES


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/experiments", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)} (default: all)")
    grids = parser.add_mutually_exclusive_group()
    grids.add_argument("--quick", action="store_true", help="tiny sizes, only to see that it runs")
    grids.add_argument("--full", action="store_true", help="the paper's grid; run it again to resume")
    parser.add_argument(
        "--results",
        type=Path,
        help="keep each solve in this file, and reuse those in it (with --full: build/experiments.jsonl)",
    )
    parser.add_argument("--time-limit", type=float, help="seconds for a solve (30; with --full, 3600)")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"no such study: {', '.join(sorted(unknown))}")

    results = arguments.results or (ROOT / "build" / "experiments.jsonl" if arguments.full else None)
    grid = "full" if arguments.full else "quick" if arguments.quick else "default"
    lab = Lab(grid, arguments.time_limit or (3600.0 if arguments.full else 30.0), results)
    try:
        for name in arguments.studies or STUDIES:
            STUDIES[name](lab)
    except KeyboardInterrupt:
        parser.exit(130, f"Stopped. The same command resumes from {results}.\n" if results else "Stopped.\n")


if __name__ == "__main__":
    main()
