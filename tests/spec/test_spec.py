import json
import os
import random

import numpy as np
import pytest

import aidcore
from aidcore import AidError, SpecError
from aidcore.common import limits
from aidcore.job import Job
from aidcore.spec.files import load_spec

TOML = """# Größe
[data]
path = "tables/häuser.csv"
target = "Fläche"

[problem]
kind = "regression"
quantile = [0.25, 0.5]
bounds = { area = { min = 0 } }
constraints = [{ terms = { area = 1, rooms = -2 }, max = 0 }]

[run]
memory = "1GB"
"""


@pytest.fixture
def load(tmp_path):
    """As far as the plan. The table does not exist, so whatever is refused is refused before any reading."""

    def load(content=TOML, *changes, name="spec.toml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return Job.of(load_spec(tmp_path / name, changes)).result().spec

    return load


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_endings_change_nothing(load, encoding, ending):
    expected = load()
    assert expected["data"]["target"] == "Fläche"
    assert load(TOML.replace("\n", ending).encode(encoding)) == expected
    as_json = json.dumps({"$schema": "schema.json", **expected}, indent=1, ensure_ascii=False)
    assert load(as_json.replace("\n", ending).encode(encoding), name="spec.json") == expected


@pytest.mark.parametrize("path", [r'"tables\new.csv"', r'"tables\\new.csv"', r"'.\tables\new.csv'"])
def test_windows_paths(load, tmp_path, path):
    spec = load(TOML.replace('"tables/häuser.csv"', path))
    assert spec["data"]["path"] == str(tmp_path / "tables" / "new.csv")


@pytest.mark.skipif(os.name == "nt", reason="there, a drive is no mistake")
def test_a_drive_elsewhere_than_on_windows(load):
    with pytest.raises(SpecError, match=r"C:\\Users\\a.csv is a Windows path"):
        load(TOML.replace("tables/häuser.csv", r"C:\Users\a.csv"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("problem.quantil=0.5", "problem.quantil: 'regression' has no such option. Did you mean 'quantile'?"),
        ("problem.bounds.area.mni=0", "problem.bounds.area.mni: unknown key. Did you mean 'min'?"),
        (
            "problem.constraints=[{term={a=1},max=0}]",
            "constraints[0].term: unknown key. Did you mean 'terms'?",
        ),
        ("data.tagret=y", "data.tagret: unknown key. Did you mean 'target'?"),
        ("run.timelimit=1", "Did you mean 'time_limit'?"),
        ("solvr.kind=highs", "solvr: unknown section. Did you mean 'solver'?"),
        ("solver.knd=highs", "solver.knd: unknown key. Did you mean 'kind'?"),
        ("target=y", "Did you mean data.target?"),
        ("problem.kind=regresion", "Did you mean 'regression'?"),
        ("problem.kind=3", "problem.kind: must be a name, not 3."),
        ("problem={}", "problem.kind: it is required"),
        ("problem.kind=subset", "problem.size: it is required"),
        ("solver.kind=band", "'band' is a clustering plugin, not a solver plugin"),
        ("problem.quantile=true", "problem.quantile: must be a number, not true."),
        ("problem.quantile=1.5", "problem.quantile: must be less than 1, not 1.5."),
        ("problem.quantile=[0.5, 0]", "problem.quantile[1]: must be greater than 0, not 0."),
        ("problem.quantile=median", 'problem.quantile: must be a number or a list, not "median".'),
        ('problem.quantile="0.5"', "problem.quantile: must be a number, not the text"),
        ("problem.quantile=[]", "problem.quantile: it is empty"),
        ("problem.l1_penalty=nan", "must be a finite number"),
        ("problem.l1_penalty=[1, true]", "problem.l1_penalty[1]: must be a number, not true."),
        ("problem.intercept=1", "problem.intercept: must be true or false, not 1."),
        ("problem.intercept=no", 'problem.intercept: must be true or false, not "no".'),
        ("problem.bounds.area.max=-1", "problem.bounds.area: min (0) is above max (-1)"),
        ("problem.callback=os.system", "problem.callback: must be a Python function"),
        ("run.seed=true", "run.seed: must be a number, not true."),
        ("run.max_iterations=1.5", "run.max_iterations: must be a whole number, not 1.5."),
        ("run.memory=lots", 'run.memory: must be a size such as "1GB"'),
        ("run=5", "run: must be a table of keys, not 5."),
        ("data.missing=dorp", "Did you mean 'drop'?"),
        ("data={path='a.csv'}", "data.target: the problem 'regression' needs a target"),
        ("problem={kind='hyperplane'}", "data.target: the problem 'hyperplane' takes no target"),
        ("data.path.x=1", "data.path is a value, not a table"),
        ("problem.quantile", "write KEY=VALUE"),
    ],
)
def test_a_mistake_gets_one_sentence(load, change, message):
    with pytest.raises(SpecError) as refused:
        load(TOML, change)
    assert message in str(refused.value)
    assert "\n" not in str(refused.value)


def test_a_pairing_is_refused_with_one_that_works(load):
    with pytest.raises(SpecError, match=r"'interior-point' cannot take integer.*'regression'.*Use .*'highs'"):
        load(TOML, "problem.integer=['rooms']", "solver.kind=interior-point")


def test_set_reads_toml_and_else_text(load):
    spec = load(TOML, "problem.quantile = 0.9", "data.filter=year = 2010", 'problem.bounds."a.b".min=1')
    assert (spec["problem"]["quantile"], spec["data"]["filter"]) == (0.9, "year = 2010")
    assert spec["problem"]["bounds"] == {"area": {"min": 0}, "a.b": {"min": 1}}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (
            "a.toml",
            TOML.replace('"regression"', "regression"),
            r"line 7: .*\n +kind = regression\nPut text in",
        ),
        ("a.toml", TOML.replace('"regression"', "“regression”"), r"(?s)line 7: .*curly quotes"),
        ("a.toml", TOML + "memory = 1\n", r"(?s)line 14: .*once"),
        ("a.toml", TOML + "seed = [", r"line 14: "),
        ("a.json", '{\n"data": {},\n"problem" 1}', r"line 3: not valid JSON"),
        ("a.json", '{"data": {"path": "a", "path": "b"}}', r"'path' is given twice"),
        ("a.json", '{"data": {},\n}', r"(?s)line .*comma"),
        ("a.toml", "\n", r"is empty"),
        ("a.json", "[]", r"a spec is an object"),
        ("a.json", '{"format": 1, "fits": []}', r"is a result, not a spec"),
        ("a.csv", "x,y\n", r"aid init"),
    ],
    ids=range(11),
)
def test_a_file_that_cannot_be_parsed(load, name, text, message):
    with pytest.raises(SpecError, match=message):
        load(text, name=name)


def test_a_missing_spec_gets_the_nearest_name(load, tmp_path):
    load()
    with pytest.raises(SpecError, match=r"Did you mean 'spec\.toml'"):
        aidcore.solve(tmp_path / "spek.toml")


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: TOML + "#" * limits.SPEC_BYTES, "4 MiB"),
        (lambda: "a = " + "[" * 40 + "]" * 40, "32 levels"),
        (lambda: "a = " + "[" * 10**6, "32 levels"),
        (lambda: '{"a":' * 500_000, "32 levels"),
        (lambda: "a." * 10**6 + "a = 1", "32 levels"),
        (lambda: "[" + '"a".' * 500_000 + "a]", "32 levels"),
        (lambda: "a = " + "9" * 10**5, "digits"),
        (lambda: TOML.replace("[0.25, 0.5]", str([0.5] * 1001)), "1,001 fits .* limit of 1,000"),
        (lambda: TOML.replace("[0.25, 0.5]", f"{[0.5] * 40}\nl1_penalty = {[1] * 40}"), "1,600 fits"),
        (
            lambda: TOML.replace("[0.25, 0.5]", f"{[0.5] * 34}\nl1_penalty = 'auto'"),
            f"1,020 fits .* limit of {limits.FITS:,}",
        ),
    ],
)
def test_limits_are_named(load, make, limit):
    with pytest.raises(SpecError, match=limit):
        load(make())


def test_what_is_within_the_limits_is_taken(load):
    spec = load(TOML.replace("[0.25, 0.5]", str([0.5] * limits.FITS)) + "# " + "." * 100)
    assert len(spec["problem"]["quantile"]) == limits.FITS


def test_the_quantiles_of_a_joint_fit_count_as_one_fit(load):
    levels = np.linspace(0.1, 0.9, 40).tolist()
    for penalties in ("'auto'", [1] * 40):
        spec = load(TOML.replace("[0.25, 0.5]", f"{levels}\nnoncrossing = true\nl1_penalty = {penalties}"))
        assert spec["problem"]["quantile"] == levels


def test_options_made_in_python_are_checked_alike():
    with pytest.raises(SpecError, match=r"run\.seed: must be a number, not true"):
        aidcore.Spec(data={"path": "a.csv"}, problem="regression", run={"seed": True})
    assert aidcore.Spec(data={"path": "a.csv"}, problem="regression", run={"seed": np.int64(3)}).run.seed == 3


def test_damaged_files_give_a_spec_or_an_error(load):
    rng, refused = random.Random(0), 0
    pieces = [bytes([byte]) for byte in b"\"'[]{}=.,\\\n\r#\0\xff\xfe-e9"] + [
        b"\\ud800",
        b"inf",
        b"2020-01-01",
    ]
    sources = {"a.toml": TOML.encode(), "a.json": json.dumps(load()).encode()}
    for _ in range(500):
        name = rng.choice(list(sources))
        raw = bytearray(sources[name])
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(raw))
            raw[at : at + rng.choice([0, 1, 8])] = rng.choice(pieces)
        try:
            json.dumps(load(bytes(raw), name=name), allow_nan=False)
        except SpecError:
            refused += 1
    assert 250 < refused < 500


def test_any_value_at_any_key_gives_a_spec_or_an_error(load):
    values = [
        None,
        True,
        -1,
        10**400,
        0.5,
        "",
        "\0",
        "\ud800",
        "~no one",
        [],
        [[]],
        [None],
        {},
        {"kind": []},
        {"": 1},
    ]
    good, refused = load(TOML, "inference.level=0.9", "problem={kind='regression'}"), 0
    for section, keys in good.items():
        for key in [None, "other", *keys]:
            for value in values:
                spec = good | {section: value if key is None else keys | {key: value}}
                try:
                    load(json.dumps(spec), name="a.json")
                except AidError as error:
                    assert type(error) is SpecError
                    refused += 1
    assert refused > 300
