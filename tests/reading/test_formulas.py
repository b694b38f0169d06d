"""Formulas applied to tables: their columns against R's, and fits and predictions from them."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.optimize import linprog

import aidcore
from aidcore.data.slopes import SlopedDesign
from aidcore.reading.recode import recode
from aidcore.spec.data import DataSpec
from tests.reading.tables import TINY, load, refusal

R_FIGURES = {
    "a * b + x": (6, 32.9405324344),
    "0 + a * b": (6, -1.19249434749),
    "0 + a + a:x": (6, -81.1567311925),
    "x:a + b - 1": (5, -56.3596804005),
    "a:b": (6, -3.39074481011),
    "a / x + b %in% a": (8, -54.2868310781),
    "(x + a + b)^2 - a:b": (7, -224.957097876),
    "(a + x):(b + z)": (12, 19.6505521867),
    "a:b:x + a:z": (9, 127.028060082),
    "0 + f + x:f": (4, 24.2416730107),
    "k + factor(k)": (14, -9.12298277064),
    ". - y - k - t": (6, -34.4277994309),
    "x * factor(k)": (27, -146.906710326),
    "factor(k):poly(x, 2):b:z": (56, -0.2328832224),
    "bs(x, df=4):a": (12, -2.11547320128),
    "I(-z^2) + I(2^-z) + I(x/z/2 - x - 1)": (3, -55.1066134612),
    "I(a == 'p' | !z > 0.5 & x < 40)": (1, -1.17817715487),
    "log(z, 2) + log1p(z) + log10(x) + exp(z) + sqrt(z) + abs(x - 40)": (6, 5.23584247759),
    "poly(x, 6)": (6, 2.73144704221),
    "poly(z, 3, raw=TRUE)": (3, 1.18024671689),
    "scale(x) + scale(z, center=FALSE)": (2, -0.20252038468),
    "bs(x)": (3, 0.0854635264457),
    "bs(x, 7)": (7, -14.5724864583),
    "bs(x, knots=c(41, 38), degree=2)": (4, 0.738755107837),
    "0 + bs(x, df=6, intercept=TRUE)": (6, -1.67961922907),
    "bs(x, df=5, Boundary.knots=c(37, 43))": (5, -0.327663485379),
    "bs(t, df=7)": (7, 0.115823330702),
    "ns(x)": (1, -0.499395115213),
    "ns(log(z), df=5)": (5, -1.3993739803),
    "ns(x, knots=40)": (2, -0.779637457497),
    "ns(x, df=4, Boundary.knots=c(37, 43))": (4, 2.76415528153),
}
"""From R 4.6.1's `model.matrix`, without its intercept, on `table()` and below that on `beyond()`: how many
columns it has, and Σ cos(i)·X[i, j]·sin(j), counting from 1."""
R_KNOTS = [37.2801085252, 42.680946827]
"""Those of bs(x, df=5) where y is missing for x > 43."""


def table(rows=60):
    i = np.arange(1, rows + 1)
    return pl.DataFrame(
        {
            "y": 2 + np.sin(i**2),
            "x": 40 + 5 * np.sin(3 * i),
            "z": (i * 7 % 23 + 1) / 24,
            "t": np.maximum(i * 5 % 14 - 5, 0),
            "a": np.array(["p", "q", "r"])[(i**2 + i // 4) % 3],
            "b": np.array(["u", "v"])[i // 7 % 2],
            "k": i % 14,
            "f": i % 5 < 2,
        }
    )


def beyond():
    return table(8).drop("y").with_columns(x=pl.col("x") * 1.5 - 20, z=pl.col("z") * 2)


def fit(formula, frame=None, problem="regression", **keywords):
    return aidcore.fit(problem, table() if frame is None else frame, formula, **keywords)


def least_absolute(matrix, target):
    """By HiGHS, from the dual."""
    return -linprog(-target, A_eq=matrix.T, b_eq=np.zeros(matrix.shape[1]), bounds=(-1, 1)).fun


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    table().write_csv(path := tmp_path_factory.mktemp("formulas") / "table.csv")
    return path


@pytest.mark.parametrize("memory", [None, TINY], ids=["in memory", "streamed"])
@pytest.mark.parametrize("right", R_FIGURES)
def test_fitted_and_new_rows_equal_rs(path, right, memory):
    read = load(path, target=None, formula=f"y ~ {right}", memory=memory)
    assert read.detected["streamed"] == bool(memory)
    ((new, _),) = recode(beyond(), read.columns, DataSpec(path=""), read.detected)
    matrix = np.vstack([read.rows.collect().features.dense(), new.features.dense()])
    width, figure = R_FIGURES[right]
    assert matrix.shape[1] == len(read.columns.names) == width
    found = np.cos(np.arange(1, 69)) @ matrix @ np.sin(np.arange(1, width + 1))
    assert found == pytest.approx(figure, rel=1e-10, abs=1e-10)


def test_knots_count_rows_that_lack_another_value_as_rs_do():
    frame = table().with_columns(y=pl.when(pl.col("x") <= 43).then("y"))
    result = fit("y ~ bs(x, df=5)", frame, data={"missing": "drop"})
    assert result.rows < 60
    assert result.columns.formula.variables[0].basis.knots == pytest.approx(R_KNOTS, rel=1e-11)


def test_names_say_what_each_column_holds():
    frame = table().rename({"z": "pay rate"})
    columns = fit("log(Y) ~ b*`pay rate` + a:b + ns(x,df = 2) + factor(f)", frame).columns
    assert columns.targets == ("log(y)",)
    assert columns.features == ("b", "pay rate", "ns(x, df=2)", "factor(f)", "b:pay rate", "b:a")
    assert columns.names == (
        *("b[v]", "pay rate", "ns(x, df=2)[1]", "ns(x, df=2)[2]", "factor(f)[true]", "b[v]:pay rate"),
        *("b[u]:a[q]", "b[v]:a[q]", "b[u]:a[r]", "b[v]:a[r]"),
    )
    assert columns.sources == ("b", "pay rate", "a", "x", "f")
    assert columns.formula.sources(columns.formula.terms[4]) == ("b", "pay rate")


def test_a_saved_result_repeats_every_basis_and_tells_of_extrapolation(path, tmp_path):
    formula = "scale(y) ~ bs(x, df=5) + ns(root, df=2):b + poly(t, 2) + poly(k, 2, raw=T) + scale(z) + f"
    result = fit(formula, data={"derived": {"root": "sqrt(z)"}})
    y = table()["y"].to_numpy()
    fitted = result.predict(table())
    assert np.abs((y - y.mean()) / y.std(ddof=1) - fitted).sum() == pytest.approx(result.objective)
    result.save(tmp_path / "result.json")
    for stored in (aidcore.Result.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(result))):
        assert stored.columns == result.columns
        assert stored.predict(path).tolist() == fitted.tolist()
        assert stored.predict(table()[7:8].drop("y")) == pytest.approx(fitted[7:8], rel=1e-13)
    with pytest.warns(UserWarning, match=r"bs\(x, df=5\) is extrapolated on 2 rows, where x lies outside"):
        result.predict(table(3).with_columns(x=pl.Series([30.0, 40, 50])))


def test_an_array_holds_the_columns_that_the_formula_reads():
    frame = pl.DataFrame({"x": [1.0, 2, 3, 4, 5], "y": [3.0, 9, 19, 33, 51]})
    assert fit("y ~ poly(x, 2)", frame).predict([[10.0]]) == pytest.approx([201])
    result = aidcore.fit("regression", frame["x"].to_numpy(), frame["y"], data={"formula": "~ I(x1^2)"})
    assert result.predict([[10.0]]) == pytest.approx([201])
    assert fit("y ~ 1", frame).predict(frame) == pytest.approx([19] * 5)


@pytest.mark.parametrize("levels", [20, 300], ids=["dense solve", "sparse solve"])
@pytest.mark.parametrize("right", ["z + g * year", "z + g:year | g", "0 + g + g:year + z"])
def test_a_slope_for_each_of_many_levels_is_one_code_and_one_number(right, levels, tmp_path):
    rng, rows = np.random.default_rng(0), 6 * levels
    g, year, z = np.arange(rows) % levels, 2000.0 + np.arange(rows) // levels, rng.normal(size=rows)
    y = z + np.sin(g) * (year - 2000) + rng.normal(size=rows)
    frame = pl.DataFrame({"y": y, "z": z, "year": year, "g": [f"level {code}" for code in g]})
    frame.write_parquet(path := tmp_path / "table.parquet")
    data = {"path": path, "formula": f"y ~ {right}"}
    result = aidcore.solve({"data": data, "problem": "regression", "run": {"memory": 20_000}})
    design = result._sample.features
    assert isinstance(design, SlopedDesign)
    assert design.numbers.shape[1] + len(design.codes) <= 4
    dummies = np.eye(levels)[g]
    best = least_absolute(np.column_stack([z, dummies, dummies * (year - 2000)[:, None]]), y)
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-8))
    assert np.abs(y - result.predict(frame)).sum() == pytest.approx(best, rel=1e-8)


def test_coded_slopes_give_the_errors_and_penalties_of_plain_columns(path):
    table(400).write_csv(path := path.with_name("long.csv"))
    formula = "y ~ z + factor(k):x"
    dense = load(path, target=None, formula=formula).rows.collect().features.dense()
    for keywords in ({"inference": {"method": "ker"}}, {"l1_penalty": 20.0}):
        coded, plain = fit(formula, table(400), **keywords), fit(table(400)["y"], dense, **keywords)
        assert coded.objective == pytest.approx(plain.objective, rel=1e-9)
        if "inference" in keywords:
            assert coded.standard_errors == pytest.approx(plain.standard_errors, rel=1e-6)


def test_crossed_factors_are_one_column_of_codes(path):
    design = load(path, target=None, formula="y ~ a * b * factor(k)").rows.collect().features
    assert (design.numbers.shape[1], len(design.codes), design.width) == (0, 7, 3 * 2 * 14 - 1)


def test_validation_names_the_term_whose_level_lies_in_one_fold():
    frame = table().with_columns(c=pl.Series(["rare"] + ["m", "n"] * 29 + ["m"]))
    result = fit("y ~ 0 + a + c", frame, validation={"folds": 3})
    (warning,) = (warning for warning in result.warnings if "fold" in warning)
    assert "'c'" in warning and "'a'" not in warning


def test_a_term_counts_once_in_a_subset():
    frame = table().with_columns(y=(pl.col("x") - 40) ** 3)
    result = fit("y ~ z + a:z + bs(x, df=5) + t", frame, "subset", size=1)
    assert result.fits[0].details["selected"] == ["bs(x, df=5)"]
    assert result.objective < 1e-8


def test_the_formula_and_the_option_agree_on_the_intercept():
    names = ("a[p]", "a[q]", "a[r]", "b[v]")
    for result in (fit("y ~ 0 + a + b"), fit("y ~ a + b", intercept=False)):
        assert result.fits[0].names == names
        assert not any("held at zero" in warning for warning in result.warnings)
    assert "the formula has no intercept" in refusal(fit, "y ~ x - 1", intercept=True)
    assert "the formula has an intercept" in refusal(fit, "y ~ 1 + x", intercept=False)
    assert "has no option `intercept`" in fit("~ 0 + x + z", problem="hyperplane").warnings[0]


@pytest.mark.parametrize(
    ("old", "new"), [('"expression": "x"', '"expression": "open(x)"'), ('"name": "a"', '"name": "b"')]
)
def test_a_damaged_formula_in_a_result_is_refused(tmp_path, old, new):
    (stored := tmp_path / "result.json").write_text(fit("y ~ bs(x) + a").to_json().replace(old, new))
    with pytest.raises(aidcore.AidError, match=r"damaged|no function 'open'"):
        aidcore.Result.load(stored).predict(table())


def test_the_reference_is_chosen_or_declared(path):
    plain = fit("y", data={"features": ["a", "x"]})
    chosen = fit("y", data={"features": ["a", "x"], "reference": {"a": "q"}})
    assert chosen.columns.names == ("a[p]", "a[r]", "x")
    assert chosen.predict(table()) == pytest.approx(plain.predict(table()))
    streamed = load(path, target=None, formula="y ~ k + factor(k)", reference={"k": 3}, memory=TINY)
    assert streamed.columns.levels["factor(k)"][:3] == ("3", "0", "1")
    assert streamed.rows.collect().features.dense()[:, 1].tolist() == (table()["k"] == 0).to_list()
    frame = pd.DataFrame({"y": table()["y"].to_numpy(), "a": pd.Categorical(table()["a"], ["r", "p", "q"])})
    assert fit("y ~ a", frame).columns.names == ("a[p]", "a[q]")
    assert fit("y ~ factor(a)", frame).columns.levels["factor(a)"] == ("r", "p", "q")
    assert fit("y", frame).columns.names == ("a[q]", "a[r]")


def test_a_dot_leaves_out_columns_with_another_role():
    frame = table().with_columns(nothing=None)
    assert fit("log(y) ~ . - t - f - k | b", frame, weights="z").columns.features == ("x", "a", "b")
    clustered = fit("y ~ . - t - f", frame, inference={"method": "ker", "cluster": "k"})
    assert clustered.columns.features == ("x", "z", "a", "b")
    assert fit("y ~ x * b | b").columns.features == ("x", "x:b", "b")
    varying = fit("y ~ x:k | k")  # a number in the term, and levels where it is absorbed
    assert np.abs(table()["y"] - varying.predict(table())).sum() == pytest.approx(varying.objective)


def test_a_logarithm_is_exact_at_the_powers_of_its_base(path):
    read = load(path, target=None, formula="y ~ log(10^k, 10) + log(2^(k + 20), base=2)")
    assert read.rows.collect().features.dense().tolist() == [[k, k + 20] for k in table()["k"]]


def test_a_column_of_that_very_name_wins():
    assert fit("y ~ x", table().select("z", pl.col("y").alias("y ~ x"))).columns.targets == ("y ~ x",)


@pytest.mark.parametrize("formula", ["y ~ x + a", "y ~ x * a", "y ~ x | a"])
def test_an_unseen_level_may_give_no_prediction(formula):
    result, new = fit(formula), table(4).with_columns(a=pl.Series(["p", "new", "r", "other"]))
    assert "never saw" in refusal(result.predict, new)
    with pytest.warns(UserWarning, match="No prediction for 2 rows with a level that the fit never saw"):
        found = result.predict(new, unseen="missing")
    assert np.isnan(found[1::2]).all()
    assert found[::2] == pytest.approx(result.predict(new[::2]))
    with pytest.warns(UserWarning, match="1 row"):
        assert np.isnan(result.predict(new[1:2], unseen="missing")).all()
    assert "'error' or 'missing'" in refusal(result.predict, new, unseen="drop")


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("y ~ x + zz", {}, "character 9: there is no column 'zz'. Did you mean 'z'?\n    y ~ x + zz\n"),
        ("y ~ log(a)", {}, "character 9: numbers are needed, but column 'a'"),
        ("y ~ I(x == 'p')", {}, "is compared with text"),
        ("y ~ log(x - 40)", {}, "'log(x - 40)' has a missing value in row 1"),
        ("y ~ log(t)", {}, "'log(t)' is infinite"),
        ("y ~ poly(f, 2)", {}, "needs 3 different values of f, and the table has 2"),
        ("y ~ bs(x, knots=c(10, 40))", {}, "strictly between"),
        ("y ~ I(x^100):I(x^101)", {}, "beyond 1e308"),
        ("y ~ factor(x):factor(y):factor(-x):factor(-y)", {}, "the limit is"),
        ("y ~ x", {"features": ["x"]}, "data.features: the formula"),
        ("y ~ x", {"target": "y"}, "the target is also given"),
        ("y ~ x | y", {}, "the target is also absorbed"),
        ("y ~ relevel(a, ref='q')", {}, "data.reference"),
        ("~ x", {}, "needs a target"),
        ("y ~ a", {"reference": {"a": "pp"}}, "Did you mean 'p'?"),
        ("y ~ x", {"reference": {"x": 1}}, "holds numbers"),
        ("y ~ x", {"reference": {"a": "p"}}, "not a categorical feature"),
    ],
)
def test_what_the_table_cannot_give_is_refused(formula, keys, message):
    assert message in refusal(fit, formula, data=keys)
