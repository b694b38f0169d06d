"""Outside solvers for linear models: HiGHS, Clarabel, and those that Pyomo reaches.

`base` hands a request to `refine`, or with a size limit to `subset`. They restate it as a `step` in good
units and make `attempts` at it: a `program` goes to a `with_…` module, and a `certificate` checks the
answer.
"""

from aid_solvers.with_clarabel import Clarabel
from aid_solvers.with_highs import Highs
from aid_solvers.with_pyomo import Pyomo
from aidcore.plugin import Plugin, hookimpl


@hookimpl
def aid_plugins() -> list[type[Plugin]]:
    return [Highs, Clarabel, Pyomo]
