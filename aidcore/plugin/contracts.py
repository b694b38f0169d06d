"""The four contracts. A plugin is a pydantic model whose fields are its options."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, ClassVar, Literal

from aidcore.options import Options

if TYPE_CHECKING:
    from aidcore.backend.arrays import Array, HostArray
    from aidcore.data.block import Block
    from aidcore.engine.exchange import Disagreement, Request, Solution
    from aidcore.engine.model import Model
    from aidcore.engine.partition import Aggregate, Labelling
    from aidcore.engine.run import Run
    from aidcore.result import Fit, Uncertainty
    from aidcore.spec import InferenceSpec


class Plugin(Options):
    """The base of the four contracts. Subclass one of those."""

    kind: ClassVar[str]
    """The name that specs choose it by."""
    section: ClassVar[str]


class Method(Plugin):
    """A clustering, decluster rule or solver: something that suits some problems and not others."""

    def refusal(self, needs: frozenset[str]) -> str | None:
        """Why it cannot serve a problem with these needs, as in "cannot take bounds"; None if it can."""
        return None


class Clustering(Method):
    """Gives each row its first label."""

    section = "clustering"

    @abstractmethod
    def cluster(self, run: Run, model: Model, start: HostArray | None) -> Labelling:
        """Plan the first partition of `run.rows`. `start` is a guess at the solution, if there is one."""


class DeclusterRule(Method):
    """Gives new labels to rows of the clusters whose residual signs disagree."""

    section = "decluster"

    @abstractmethod
    def split(self, run: Run, disagreement: Disagreement) -> Labelling:
        """Plan a finer partition, in which at least one mixed cluster is split."""


class Solver(Method):
    """Solves the aggregate. It never sees the original rows."""

    section = "solver"
    handles: ClassVar[frozenset[str]]
    """The needs that it can meet."""

    def refusal(self, needs: frozenset[str]) -> str | None:
        unmet = sorted(needs - self.handles)
        named = ("linear models" if need == "linear" else need for need in unmet)
        return f"cannot take {', '.join(named)}" if unmet else None

    @abstractmethod
    def solve(self, aggregate: Aggregate, model: Model, request: Request) -> Solution:
        """Return a feasible point and, if it can be proved, a bound."""


class Problem(Plugin):
    """States what is optimised, and runs the loop on it, once or many times."""

    section = "problem"
    targets: ClassVar[Literal["required", "one", "none"]] = "required"
    """Whether the data must have one target or more, exactly one, or none."""

    @abstractmethod
    def needs(self, solver: Solver) -> frozenset[str]:
        """Words for what its models will ask of `solver`, the clustering and the rule."""

    @abstractmethod
    def defaults(self, solver: Solver | None) -> Mapping[str, str | Plugin | type[Plugin]]:
        """The `clustering`, `decluster` and `solver` to use where a spec names none.

        `solver` is the spec's, if it names one.
        """

    def tolerance(self, solver: Solver) -> float:
        """The relative gap to prove where a spec gives none."""
        return 1e-9

    @abstractmethod
    def solve(self, run: Run) -> Iterable[Fit]:
        """Give each fit, in order."""

    def predict(self, fit: Fit, block: Block) -> Array:
        """Rows × `fit.outputs` (one column if it has none), for new rows. By default, linear."""
        assert fit.coefficients is not None
        features = (
            block.features.with_intercept() if len(fit.names) > block.features.width else block.features
        )
        return features @ fit.coefficients.reshape(len(fit.names), -1)

    def inference_refusal(self, inference: InferenceSpec) -> str | None:
        """Why it cannot give standard errors, as a sentence; None if `infer` can."""
        return f"The problem {self.kind!r} has no theory of standard errors."

    def infer(self, run: Run, fit: Fit, inference: InferenceSpec) -> Uncertainty | None:
        """Standard errors, intervals and p-values for one of its fits.

        None, after a `run.warn` that says why, if this fit turns out to have none.
        """
        raise NotImplementedError
