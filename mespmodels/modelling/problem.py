"""The problem that an edited model states."""

import copy
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from mespmodels.formulations.core.cuts import Cuts
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.export.edits import Edits
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.problems.base import Problem


def as_edited(problem: Problem, edits: Edits) -> Problem:
    edits.apply()
    if edits.x_is_expression:
        warnings.warn(
            "This model's x is an expression, and the search ranges over all subsets, whether or not that can reach "
            "them. To restrict them, formulate the bound without x=, and use add_constraint.",
            RuntimeWarning,
            stacklevel=4,
        )
    (rows, adding), cuts = edits.side_constraints(), edits.cuts
    if not adding and isinstance(problem.instance, Entropy) and problem.instance.conflicts is not None:
        raise InputError("The rows in 'side' that state the graph were changed. Change the problem's edges instead.")
    if adding and not len(rows.b) and not cuts:
        return problem
    edited = copy.copy(problem)
    edited.__dict__.pop("instance", None)
    A = sparse.vstack([problem.A, rows.A], format="csr") if adding else rows.A
    edited._set(A=A, b=np.concatenate([problem.b, rows.b]) if adding else rows.b)
    if cuts:
        data = [*problem._defining_arrays(), cuts.rows.indptr, cuts.rows.indices, cuts.rows.data]
        edited._set(_build=partial(_under_cuts, problem, cuts), _defining_arrays=data.copy)
    return edited


def _under_cuts(problem: Problem, cuts: Cuts, region: Region) -> Instance:
    if region.cuts is not None:  # the problem was itself made by a model with cuts
        cuts = Cuts(sparse.vstack([cuts.rows, region.cuts.rows], format="csr"))
    return problem._build(replace(region, cuts=cuts))
