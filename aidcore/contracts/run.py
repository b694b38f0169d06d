"""A run, and the two contracts that partition its rows.

They share a file because they refer to each other: a run holds its plugins, and is handed to them.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from aidcore.backend.arrays import HostArray
from aidcore.contracts.base import Method
from aidcore.contracts.clock import Clock
from aidcore.contracts.model import Model
from aidcore.contracts.outcome import Round
from aidcore.contracts.partition import Labelling, Partition
from aidcore.contracts.solver import Solver, ignore
from aidcore.data.rows import Rows
from aidcore.data.table import Columns


@dataclass(frozen=True, kw_only=True)
class Run:
    """What a plugin is given to work with. `dataclasses.replace` makes a variant, such as one on other rows.

    Attributes
    ----------
    rows : Rows
        The table, which is reached through passes over its blocks.
    columns : Columns
        The names of the features, the encoded columns and the targets.
    clustering, decluster, solver
        The chosen plugins.
    tolerance : float
        The relative gap that counts as a proof.
    max_iterations : int or None
        For each fit, the most rounds of its loop or steps of its search.
    seed : int
        The source of every random choice.
    clock : Clock
        The time that is left.
    progress : callable or None
        It is called with each `Round`.
    warnings : list of str
        The result's warnings so far. Add one with `warn`.
    offer : callable
        It takes a clustering's guess so far, which the loop falls back on if the clustering is cut off.
    sparse : bool
        Whether the columns are too many for a dense Gram matrix. Then an aggregate's features are a
        `scipy.sparse.csc_array`, and a block's `numbers` may leave out columns that were given as sparse.
    """

    rows: Rows
    columns: Columns
    clustering: Clustering
    decluster: DeclusterRule
    solver: Solver
    tolerance: float
    max_iterations: int | None = None
    seed: int = 0
    clock: Clock = field(default_factory=Clock)
    progress: Callable[[Round], None] | None = None
    warnings: list[str] = field(default_factory=list)
    offer: Callable[[HostArray], object] = ignore
    sparse: bool = False

    def warn(self, message: str) -> None:
        """Add a sentence to the result's warnings, once."""
        if message not in self.warnings:
            self.warnings.append(message)

    def nested(self, **changes: Any) -> Run:
        """Return the run, with `changes`, for a loop inside a search. Its rounds are not limited or shown."""
        return replace(self, max_iterations=None, progress=None, **changes)


class Clustering(Method):
    """Gives each row its first label.

    A subclass sets `kind`, declares its options as fields, and defines `cluster`. The choice of clusters
    changes how soon the loop ends, and never whether its bound is valid.

    Examples
    --------
    >>> import aidcore
    >>> from aidcore.plugin import Clustering, Labelling
    >>> def sign_of_target(block):
    ...     return block.xp.astype(block.targets[:, 0] > 0, block.xp.int32)
    >>> class BySign(Clustering):
    ...     kind = "by-sign"
    ...
    ...     def cluster(self, run, model, start):
    ...         return Labelling(sign_of_target, count=2)
    >>> aidcore.fit("regression", [0, 1, 2, 3, 4], [-3, -1, 50, 3, 5], clustering=BySign).status
    'optimal'
    """

    section = "clustering"

    @abstractmethod
    def cluster(self, run: Run, model: Model, start: HostArray | None) -> Labelling:
        """Plan the first partition of the rows.

        Parameters
        ----------
        run : Run
            Its `rows` are those to label.
        model : Model
            What the loop is about to optimise.
        start : numpy.ndarray or None
            A guess at the solution, if there is one.

        Returns
        -------
        Labelling
            Its function is called as `label(block)`.
        """


@dataclass(frozen=True, kw_only=True, eq=False)
class Disagreement:
    """The clusters that a decluster rule must split, and the residuals that show why.

    Attributes
    ----------
    partition : Partition
        The present clusters.
    mixed : numpy.ndarray
        A mask of the labels whose rows hold residuals of both signs.
    signs : numpy.ndarray
        Labels × outputs: the sign of each cluster's summed residual.
    dissenters : int
        How many rows have a residual whose sign is opposite to their cluster's.
    coefficients : numpy.ndarray
        Those of the aggregate's solution. The residuals are `block.residuals(coefficients)`.
    anchor : numpy.ndarray
        The coefficients of the best point known.
    """

    partition: Partition
    mixed: HostArray
    signs: HostArray
    dissenters: int
    coefficients: HostArray
    anchor: HostArray


class DeclusterRule(Method):
    """Gives new labels to rows of the clusters whose residual signs disagree.

    A subclass sets `kind`, declares its options as fields, and defines `split`.

    Examples
    --------
    This rule halves every cluster by the sign of the first output's residual.

    >>> from functools import partial
    >>> import aidcore
    >>> from aidcore.plugin import DeclusterRule, Labelling
    >>> def halve(coefficients, block, labels):
    ...     above = block.residuals(coefficients)[:, 0] > 0
    ...     return 2 * labels + block.xp.astype(above, labels.dtype)
    >>> class Halves(DeclusterRule):
    ...     kind = "halves"
    ...
    ...     def split(self, run, disagreement):
    ...         return Labelling(partial(halve, disagreement.coefficients), 2 * len(disagreement.mixed))
    >>> x, y = [0, 1, 2, 3, 4], [1, 3, 50, 7, 9]
    >>> aidcore.fit("regression", x, y, clustering="kmeans", decluster=Halves).status
    'optimal'
    """

    section = "decluster"

    @abstractmethod
    def split(self, run: Run, disagreement: Disagreement) -> Labelling:
        """Plan a finer partition, which splits at least one mixed cluster and merges none.

        Parameters
        ----------
        run : Run
            Its `rows` are those to label.
        disagreement : Disagreement
            The present partition, and which of its clusters are mixed.

        Returns
        -------
        Labelling
            Its function is called as `label(block, labels)`, with the rows' present labels.
        """
