"""The docs' examples run. `<!-- not run -->` on the line before a block exempts it."""

import doctest
import pkgutil
import re
import shlex
import shutil
import sys
from types import ModuleType

import pytest

from aidcore.common import limits
from aidcore.spec.data import DataSpec
from aidcore.spec.sections import InferenceSpec, RunSpec, ValidationSpec
from tests.cli.running import ROOT, aid

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [
    *(f"aidcore:{name}" for name in ("fit", "solve", "Result", "Fit")),
    *(f"aidcore.plugin:{name}" for name in ("Plugin", "Problem", "Clustering", "DeclusterRule", "Solver")),
    *(f"aidcore.plugin:{name}" for name in ("Model", "Loss", "Partition", "Clock", "Audit", "Band")),
    *(f"aidcore.plugin:{name}" for name in ("Gram", "NormalEquations", "find_band", "standardize")),
    *(f"aid_regression.estimators:{name}Regressor" for name in ("Quantile", "Subset", "Sphere")),
    "aid_regression.estimators:QuantileRegressorCV",
    "aid_orthogonal.estimators:L1PCA",
]


def blocks(page, language):
    """Each block's text, after as many empty lines as make a traceback's numbers the page's."""
    text = page.read_text("utf-8")
    for block in re.finditer(rf"(?ms)^(<!-- not run -->\n+)?```{language}\n(.*?)^```", text):
        if not block[1]:
            yield "\n" * text.count("\n", 0, block.start(2)) + block[2]


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "specs", tmp_path / "specs")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(blocks(page, "python"))], ids=lambda page: page.name
)
def test_python_examples_run(page, checkout, monkeypatch):
    module = ModuleType("example")  # pydantic and dataclasses look a class's module up
    monkeypatch.setitem(sys.modules, "example", module)
    for code in blocks(page, "python"):
        exec(compile(code, page, "exec", dont_inherit=True), vars(module))


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_a_docstring_prints_what_it_shows(name, checkout):
    text = pkgutil.resolve_name(name).__doc__
    examples = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, None, None)
    outcome = doctest.DocTestRunner(verbose=False).run(examples)
    assert outcome.attempted and not outcome.failed


def test_the_tutorial_prints_what_it_shows(checkout):
    steps = re.findall(
        r"(?ms)^\$ aid (.*?)\n(.*?)(?=^\$ |\Z)", "".join(blocks(ROOT / "docs/tutorial.md", "console"))
    )
    assert len(steps) == 5
    for command, shown in steps:
        ran = aid(*shlex.split(command))
        assert ran.exit_code == 0, ran.output
        assert re.fullmatch(".*".join(map(re.escape, shown.strip().split("..."))), ran.output.strip(), re.S)


def test_every_link_leads_somewhere():
    def leads(page, target, anchor):
        path = page.parent / target if target else page
        if not (anchor and path.exists()):
            return path.exists()
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
        return anchor in (re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings)

    pattern = r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)"
    links = [(page, *link) for page in PAGES for link in re.findall(pattern, page.read_text("utf-8"))]
    assert links
    assert [link for link in links if not leads(*link)] == []


def test_every_key_and_limit_is_documented():
    specs, stated = ((ROOT / "docs" / name).read_text("utf-8") for name in ("specs.md", "limits.md"))
    keys = [
        key for section in (DataSpec, RunSpec, InferenceSpec, ValidationSpec) for key in section.model_fields
    ]
    assert [key for key in keys if f"`{key}`" not in specs] == []
    numbers = {name: value for name, value in vars(limits).items() if name.isupper()}
    spelt = [
        f"{value >> 20} MiB" if name.endswith("BYTES") else f"{value:,}" for name, value in numbers.items()
    ]
    assert [number for number in spelt if f" {number} " not in stated] == []
