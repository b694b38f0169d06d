"""Everything that a plugin may import, with the errors in `aidcore`. The built-in plugins use no more."""

from aidcore.backend.arrays import Array, HostArray
from aidcore.backend.segments import segment_sum
from aidcore.data.block import Block
from aidcore.data.design import Design
from aidcore.data.memory import MemoryRows
from aidcore.data.rows import Rows
from aidcore.data.table import Columns
from aidcore.engine.exchange import Disagreement, Request, Solution
from aidcore.engine.kmeans import kmeans
from aidcore.engine.ledger import Ledger, Outcome, Round, Status
from aidcore.engine.linear import Constraints, LinearModel
from aidcore.engine.loop import optimize
from aidcore.engine.measure import Measurement, measure
from aidcore.engine.model import Loss, Model
from aidcore.engine.partition import ALONE, Aggregate, Labelling, Partition
from aidcore.engine.run import Clock, Run
from aidcore.errors import require, suggest
from aidcore.options import Options
from aidcore.plugin.contracts import Clustering, DeclusterRule, Plugin, Problem, Solver
from aidcore.plugin.hookspecs import hookimpl
from aidcore.plugin.lookup import create
from aidcore.result import Fit, Uncertainty
from aidcore.spec import InferenceSpec

__all__ = [
    "ALONE",
    "Aggregate",
    "Array",
    "Block",
    "Clock",
    "Clustering",
    "Columns",
    "Constraints",
    "DeclusterRule",
    "Design",
    "Disagreement",
    "Fit",
    "HostArray",
    "InferenceSpec",
    "Labelling",
    "Ledger",
    "LinearModel",
    "Loss",
    "Measurement",
    "MemoryRows",
    "Model",
    "Options",
    "Outcome",
    "Partition",
    "Plugin",
    "Problem",
    "Request",
    "Round",
    "Rows",
    "Run",
    "Solution",
    "Solver",
    "Status",
    "Uncertainty",
    "create",
    "hookimpl",
    "kmeans",
    "measure",
    "optimize",
    "require",
    "segment_sum",
    "suggest",
]
