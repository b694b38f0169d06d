"""The `aid` command."""

from __future__ import annotations


def main() -> None:
    from aidcore.cli.app import app

    app(prog_name="aid")
