"""How a cross-validated path is shown."""

import base64
import re

import numpy as np
import pytest

import aidcore


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(40, 250))
    target = 4 * features[:, 240] + rng.normal(size=40)
    return aidcore.fit(
        "regression", features, target, l1_penalty=np.geomspace(1000, 5, 9), validation={"folds": 2}
    )


def test_the_summary_marks_the_best_fit_and_shows_its_slopes(result):
    (best,) = (fit for fit in result.fits if fit.validation.best)
    text = result.summary()
    (marked,) = (line for line in text.splitlines() if line.endswith(" best"))
    assert float(marked.split()[0]) == pytest.approx(best.parameters["l1_penalty"])
    assert float(marked.split()[2]) == pytest.approx(best.validation.loss, rel=1e-5)
    assert f"Best by cross-validation: {best.label}." in text
    assert re.findall(r"(?m)^x\d+", text) == [best.names[at] for at in np.flatnonzero(best.coefficients)[1:]]


def test_the_report_draws_the_loss_and_the_path_on_a_log_axis(result, tmp_path):
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Held-out loss over l1_penalty" in page and "The path over l1_penalty" in page
    for picture in re.findall(r"svg\+xml;base64,([^\"]+)", page)[:2]:
        svg = base64.b64decode(picture).decode()
        places = [float(re.search(rf' x="([\d.]+)"[^>]*>{tick}</text>', svg)[1]) for tick in (10, 100, 1000)]
        assert places[1] - places[0] == pytest.approx(places[2] - places[1], rel=1e-3)


def test_a_slope_that_several_outputs_use_counts_once():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(40, 2))
    targets = features @ [[3, 1], [1, 3]] + rng.normal(size=(40, 2))
    text = aidcore.fit("regression", features, targets, l1_penalty=[1000, 0], validation={}).summary()
    assert re.findall(r"(?m)^(1000|0) +(\d+) ", text) == [("1000", "0"), ("0", "2")]
