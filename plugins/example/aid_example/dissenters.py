"""The decluster rule. It serves the SVM, and linear models of one target."""

from __future__ import annotations

from functools import partial

import numpy as np

from aidcore.plugin import Array, Block, DeclusterRule, Disagreement, HostArray, Labelling, Run


class Dissenters(DeclusterRule):
    """The rows whose sign opposes their cluster's leave it together."""

    kind = "dissenters"

    def refusal(self, needs: frozenset[str]) -> str | None:
        # With several outputs every row of a cluster may dissent in one of them, and nothing would part.
        takes = needs & {"svm", "linear"} and "several targets" not in needs
        return None if takes else "cannot take several outputs"

    def split(self, run: Run, disagreement: Disagreement) -> Labelling:
        mixed, count = disagreement.mixed, len(disagreement.mixed)
        # Both tables are read at label + 1, so that rows that are ALONE (−1) find a first line of zeros.
        signs = np.pad(disagreement.signs * mixed[:, None], ((1, 0), (0, 0)))
        siblings = np.pad(count - 1 + np.cumsum(mixed), (1, 0))
        relabel = partial(_relabel, disagreement.coefficients, signs, siblings)
        return Labelling(relabel, count + int(mixed.sum()))


def _relabel(
    coefficients: HostArray, signs: HostArray, siblings: HostArray, block: Block, labels: Array
) -> Array:
    xp = block.xp
    leanings = xp.take(block.asarray(signs), labels + 1, axis=0) * block.residuals(coefficients)
    return xp.where(xp.any(leanings < 0, axis=1), xp.take(block.asarray(siblings), labels + 1), labels)
