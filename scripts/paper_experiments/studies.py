"""One function for each of the paper's studies. `lab.pick` gives the quick, default or full grid."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from statistics import fmean

from paper_experiments.instances import Method, Setting
from paper_experiments.lab import Lab, against, count, effort, seconds, stopped

SUBSET, SPHERE, PCA = "subset", "sphere", "pca-projection"
TINY = {
    SUBSET: Setting(SUBSET, 100, 4, 2),
    SPHERE: Setting(SPHERE, 200, 4, 2000),
    PCA: Setting(PCA, 10, 3, 2),
}


def grid(
    problem: str, rows: Sequence[int], features: Sequence[int], parameters: Sequence[int]
) -> list[Setting]:
    return [Setting(problem, *values) for values in product(rows, features, parameters)]


def subset(lab: Lab) -> None:
    default = grid(SUBSET, [5000, 20_000], [20], [5, 10]) + grid(SUBSET, [5000], [40], [5])
    full = grid(SUBSET, [5000, 10_000, 20_000, 40_000], [20, 30, 40, 50], [5, 10, 15])
    _beside_direct(lab, "Subset selection", lab.pick([TINY[SUBSET]], default, full), lab.pick(1, 1, 10))


def sphere(lab: Lab) -> None:
    default = grid(SPHERE, [25_000], [20, 40], [20_000, 80_000]) + grid(SPHERE, [50_000], [20], [20_000])
    full = grid(SPHERE, [25_000, 50_000, 100_000, 200_000], [20, 40, 60, 80], range(20_000, 80_001, 20_000))
    _beside_direct(lab, "Regression in a ball", lab.pick([TINY[SPHERE]], default, full), lab.pick(1, 1, 10))


def pca(lab: Lab) -> None:
    default, full = grid(PCA, [10, 20], [3, 4], [1, 2]), grid(PCA, [10, 15, 20, 25], [3, 4, 5], [1, 2])
    settings = lab.pick([TINY[PCA]], default, full)
    _beside_direct(lab, "L1 PCA on sonar, against the exact method", settings, lab.pick(1, 5, 10))


def pca_heuristics(lab: Lab) -> None:
    default, full = grid(PCA, [60, 100], [3, 4], [1, 2]), grid(PCA, [60, 80, 100], [3, 4, 5], [1, 2])
    table = []
    for setting in lab.pick([TINY[PCA]], default, full):
        methods = {name: {"solver": name} for name in ("kwak", "nie", "bit-flipping")}
        methods |= {"paper": setting.paper, "default": lab.default(setting)}
        found = {name: lab.solves(setting, method, lab.pick(1, 3, 10)) for name, method in methods.items()}
        best = [max(solve.objective for solve in same) for same in zip(*found.values(), strict=True)]
        row = setting.label | {k: v for k, v in effort(setting, found["paper"]).items() if k != "seconds"}
        for name, solves in found.items():
            row[f"{name} seconds"] = seconds(solves)
            row[f"{name} error"] = fmean(1 - s.objective / top for s, top in zip(solves, best, strict=True))
        table.append(row | stopped("default stopped", found["default"]))
    lab.table("L1 PCA on sonar, against heuristics: errors from the best of all", table)


def more_features(lab: Lab) -> None:
    widths = lab.pick([6], [20, 50, 90], list(range(20, 91, 10)))
    for problem, parameter in [(SUBSET, 5), (SPHERE, 20_000)]:
        settings = grid(problem, [lab.pick(100, 1000, 1000)], widths, [parameter])
        _alone(lab, f"More features: {problem}", settings, lab.pick(1, 2, 500))


def larger(lab: Lab) -> None:
    default = [Setting(SUBSET, 5000, 100, 5), Setting(SUBSET, 100_000, 20, 5)]
    full = grid(SUBSET, [5000], [50, 100, 150, 200], [5]) + grid(
        SUBSET, range(100_000, 200_001, 20_000), [20], [5]
    )
    _alone(lab, "Larger instances: subset", lab.pick([TINY[SUBSET]], default, full), lab.pick(1, 1, 100))
    default = [Setting(SPHERE, 10_000, 100, 50_000), Setting(SPHERE, 500_000, 20, 20_000)]
    full = grid(SPHERE, [10_000], [100, 200, 300, 400], [50_000])
    full += grid(SPHERE, range(500_000, 2_000_001, 500_000), [20], [20_000])
    _alone(lab, "Larger instances: sphere", lab.pick([TINY[SPHERE]], default, full), lab.pick(1, 1, 100))


def what_is_clustered(lab: Lab) -> None:
    table = []
    default, full = (grid(SPHERE, [100_000], widths, [20_000]) for widths in ([20, 60], [20, 40, 60, 80]))
    for setting in lab.pick([TINY[SPHERE]], default, full):
        clusterings = {
            "residuals": {"kind": "residual-kmeans"},
            "rows": {"kind": "kmeans", "iterations": 1, "sample": setting.rows},
        }
        for name, clustering in clusterings.items():
            solves = lab.solves(setting, setting.paper | {"clustering": clustering}, lab.pick(1, 1, 10))
            table.append(setting.label | {"clustered": name} | effort(setting, solves))
    lab.table("What is clustered: sphere", table)


def clusterings_and_noise(lab: Lab) -> None:
    base, table = lab.pick(TINY[SUBSET], Setting(SUBSET, 1000, 20, 5), Setting(SUBSET, 1000, 20, 5)), []
    kinds = ["residual-kmeans", "gaussian-mixture", "hierarchical", "kmeans"]
    for noise, kind in product(lab.pick([0.05], [0.05, 0.5], [0.05, 0.1, 0.5, 1.0]), kinds):
        setting = replace(base, noise=noise)
        solves = lab.solves(setting, setting.paper | {"clustering": kind}, lab.pick(1, 1, 100))
        table.append(setting.label | {"noise": noise, "clustering": kind} | effort(setting, solves))
    lab.table("Clustering methods and noise: subset", table)


def controls(lab: Lab) -> None:
    setting = lab.pick(
        TINY[SPHERE], Setting(SPHERE, 25_000, 20, 60_000), Setting(SPHERE, 100_000, 20, 60_000)
    )
    powers = lab.pick([3], [7, 5, 3], [8, 7, 6, 5, 4, 3])
    changes = {f"1e-{power}": {"solver": {"kind": "clarabel", "tolerance": 10.0**-power}} for power in powers}
    _control(lab, "the solver's tolerance", setting, changes, lab.pick(1, 1, 10))

    setting = lab.pick(TINY[PCA], Setting(PCA, 20, 4, 2), Setting(PCA, 20, 4, 2))
    counts = lab.pick([4], [3, 5, 10], list(range(3, 13)))
    changes = {str(k): {"clustering": {"kind": "projection-kmeans", "clusters": k}} for k in counts}
    _control(lab, "the number of first clusters", setting, changes, lab.pick(1, 5, 10))

    setting = lab.pick(TINY[SUBSET], Setting(SUBSET, 20_000, 20, 10), Setting(SUBSET, 100_000, 50, 10))
    tolerances = lab.pick([0.1], [1e-4, 1e-2, 0.1], [1e-4, 1e-3, 1e-2, 0.05, 0.1])
    changes = {f"{tolerance:g}": {"run": {"tolerance": tolerance}} for tolerance in tolerances}
    _control(lab, "the loop's tolerance", setting, changes, lab.pick(1, 1, 10))


def published(lab: Lab) -> None:
    """The table in docs/paper.md. It holds no times, so a busy machine does not change it."""
    settings = [
        *grid(SUBSET, [5000], [20], [5, 10, 15]),
        Setting(SUBSET, 5000, 40, 5),
        Setting(SUBSET, 20_000, 20, 5),
        *grid(SPHERE, [25_000], [20], [20_000, 80_000]),
        *grid(SPHERE, [25_000], [40, 80], [20_000]),
        Setting(SPHERE, 100_000, 20, 20_000),
        *grid(PCA, [20, 100], [4], [1, 2]),
    ]
    table = []
    for setting in lab.pick([Setting(PCA, 20, 4, 1)], settings, settings):
        instances = lab.pick(1, 10 if setting.problem == PCA else 3, 10)
        ours = effort(setting, lab.solves(setting, setting.paper, instances))
        rounds, clusters = setting.published or (0.0, 0.0)
        row = dict(
            zip(["problem", "n", "m", "p or R"], [setting.problem, *setting.label.values()], strict=True)
        )
        row |= {"rounds": f"{ours['rounds']:.1f}", "published rounds": f"{rounds:.1f}"}
        row |= {"clusters": ours["clusters"], "published clusters": count(clusters)}
        table.append(row | ({"stopped": ours["stopped"]} if "stopped" in ours else {}))
    lab.table("Rounds and clusters beside the published ones", table)


def _beside_direct(lab: Lab, title: str, settings: Sequence[Setting], instances: int) -> None:
    table = []
    for setting in settings:
        methods = setting.paper, setting.direct, lab.default(setting)
        paper, direct, default = (lab.solves(setting, method, instances) for method in methods)
        row = setting.label | effort(setting, paper) | _as_published(setting)
        row |= (
            {"direct seconds": seconds(direct)} | stopped("direct stopped", direct) | against(paper, direct)
        )
        row |= {"default seconds": seconds(default)} | stopped("default stopped", default)
        table.append(row | {f"default {name}": value for name, value in against(default, direct).items()})
    lab.table(title, table)


def _alone(lab: Lab, title: str, settings: Sequence[Setting], instances: int) -> None:
    table = []
    for setting in settings:
        row = setting.label | effort(setting, lab.solves(setting, setting.paper, instances))
        default = lab.solves(setting, lab.default(setting), instances)
        row |= _as_published(setting) | {"default seconds": seconds(default)}
        table.append(row | stopped("default stopped", default))
    lab.table(title, table)


def _control(lab: Lab, name: str, setting: Setting, changes: Mapping[str, Method], instances: int) -> None:
    direct, table = lab.solves(setting, setting.direct, instances), []
    for value, change in changes.items():
        solves = lab.solves(setting, setting.paper | change, instances)
        row = setting.label | {name: value} | effort(setting, solves) | against(solves, direct)
        table.append(row | stopped("direct stopped", direct))
    lab.table(f"Speed against {name}: {setting.problem}", table)


def _as_published(setting: Setting) -> dict[str, str]:
    if setting.published is None:
        return {}
    rounds, clusters = setting.published
    return {"published rounds": f"{rounds:.1f}", "published clusters": count(clusters)}


STUDIES: dict[str, Callable[[Lab], None]] = {
    "published": published,
    "subset": subset,
    "sphere": sphere,
    "pca": pca,
    "pca-heuristics": pca_heuristics,
    "features": more_features,
    "larger": larger,
    "clustered": what_is_clustered,
    "noise": clusterings_and_noise,
    "controls": controls,
}
