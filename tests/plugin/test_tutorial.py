"""The tutorial's plugin, packaged as the tutorial says. tests/test_docs.py runs its Python."""

import json
import re
import tomllib
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[2] / "docs/plugins.md").read_text(encoding="utf-8")


def first_block(language):
    return re.search(rf"(?s)```{language}\n(.*?)```", PAGE)[1]


def test_the_first_plugin_fits_on_one_screen():
    assert len(first_block("python").splitlines()) <= 35


def test_once_installed_it_is_listed_and_solves_a_spec(install, aid, spec):
    project = tomllib.loads(first_block("toml"))["project"]
    assert list(project["entry-points"]["aid"].values()) == ["aid_newsvendor"]
    install(project["name"], first_block("python"))
    shown = first_block("console").partition("$ aid plugins newsvendor\n")[2]
    assert aid("plugins", "newsvendor").stdout == shown.replace(f"{project['version']})", "2.5)", 1)

    def objective(*changes):
        solved = aid("solve", spec, "--json", *(f"--set=problem.{change}" for change in changes))
        return json.loads(solved.stdout)["fits"][0]["objective"]

    assert objective("kind=newsvendor", "shortage=9") == pytest.approx(10 * objective("quantile=0.9"))
