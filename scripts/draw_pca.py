"""Draw docs/images/pca.png: ordinary and L1 components of points with a few outliers."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import aidcore


def main() -> None:
    random = np.random.default_rng(0)
    regular = random.standard_normal((188, 2)) * [2.0, 0.3] @ np.array([[0.96, 0.28], [-0.28, 0.96]])
    outliers = random.normal([-2.5, 8.5], 0.6, (12, 2))
    rows = np.vstack([regular, outliers])

    figure = Figure(figsize=(6.4, 5.2), layout="constrained")
    axes = figure.subplots()
    axes.scatter(*regular.T, s=10, color="0.6", label="188 regular rows")
    axes.scatter(*outliers.T, s=22, color="0.15", marker="x", label="12 outliers")
    mean = rows.mean(axis=0)
    ordinary = np.linalg.svd(rows - mean, full_matrices=False)[2][0]
    axes.axline(tuple(mean), tuple(mean + ordinary), color="#D55E00", linestyle=":", label="ordinary PCA")
    for problem, color, style in (
        ("pca-projection", "#0072B2", "-"),
        ("pca-reconstruction", "#009E73", "--"),
    ):
        fit = aidcore.fit(problem, rows).fits[0]
        assert fit.coefficients is not None
        centre = np.array(list(fit.details["centers"].values()))
        ahead = centre + fit.coefficients[:, 0]
        axes.axline(
            tuple(centre), tuple(ahead), color=color, linestyle=style, label=f"{problem} ({fit.status})"
        )
    axes.set(aspect="equal", xlim=(-8, 8), ylim=(-3.5, 10.5), title="The first component")
    axes.legend(loc="upper right", frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).resolve().parents[1] / "docs" / "images" / "pca.png", dpi=110)


if __name__ == "__main__":
    main()
