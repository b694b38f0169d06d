"""L1 PCA and Procrustes: problems whose solution has orthonormal columns."""

from aid_orthogonal.clusterings import ProjectionKMeans, SettledSigns
from aid_orthogonal.problems import PCAProjection, PCAReconstruction, Procrustes
from aid_orthogonal.solvers import BitFlipping, Kwak, Markopoulos, Nie, OrthogonalSearch
from aidcore.plugin import Plugin, hookimpl


@hookimpl
def aid_plugins() -> list[type[Plugin]]:
    return [
        PCAProjection,
        PCAReconstruction,
        Procrustes,
        SettledSigns,
        ProjectionKMeans,
        OrthogonalSearch,
        Markopoulos,
        Kwak,
        Nie,
        BitFlipping,
    ]
