"""A linear support vector machine for aidcore, with one plugin for each contract."""

from aid_example.cuts import RandomCuts
from aid_example.dissenters import Dissenters
from aid_example.hinge import HingeQP
from aid_example.svm import Svm
from aidcore.plugin import Plugin, hookimpl

AID_CONTRACTS = 1


@hookimpl
def aid_plugins() -> list[type[Plugin]]:
    return [Svm, RandomCuts, Dissenters, HingeQP]
