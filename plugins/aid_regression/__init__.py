"""Linear problems: regression, best subsets, the sphere and the hyperplane, with their solver."""

from aid_regression.hyperplane import Hyperplane
from aid_regression.interior.solver import InteriorPoint
from aid_regression.regression import Regression
from aid_regression.sphere import Sphere
from aid_regression.subset import Subset
from aidcore.plugin import Plugin, hookimpl


@hookimpl
def aid_plugins() -> list[type[Plugin]]:
    return [Regression, Subset, Sphere, Hyperplane, InteriorPoint]
