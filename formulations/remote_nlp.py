"""Remote sampling's augmented NLP bound (Ponte, Fampa and Lee), and its spectral bound (Anstreicher and others).

With C1 the candidates' covariance and C2 the same given the targets, and psi C1 <= C2 <= D for a diagonal D:

    max  ldet(D + (psi C1 - D) Diag x) - ldet(D + (C2 - D) Diag x) - s log psi

In 1 - x and on the inverses, this is the pencil bound with every eigenvalue counted and gamma = psi, which is how it
is computed. So its complement is the `remote` bound, augmented.
"""

from dataclasses import replace

import numpy as np

from mespmodels.formulations.core import saddle
from mespmodels.formulations.core.arrays import Indices, Vector
from mespmodels.formulations.core.base import ClosedForm
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.lifted_pencil import LiftedPencil
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.core.pencil import Pencil
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.instances.information import Information, LeftOut
from mespmodels.formulations.pencil import OnPencil

CLEARANCE = 1e-7  # of D from its limit, for rounding
_SCALE_IS_FITTED = "Remote sampling's nlp bound chooses its own diagonal. Use scaling='general' for the best one."


class RemoteNLP(OnPencil):
    """The augmented NLP bound of remote sampling. psi is always the largest that is valid.

    D is proportional to the variances given the targets; ``scaling="general"`` finds the best D instead.

    Parameters
    ----------
    instance : Information or LeftOut
    diagonal : None
        MESP's keyword, which is refused here.

    Raises
    ------
    InputError
        If the candidates determine a combination of the targets, or nearly so.

    Examples
    --------
    >>> problem = mm.RemoteSampling(np.eye(5) + 1, 2, targets=[0])
    >>> mm.bound(problem, "nlp", scaling="general").value >= mm.solve(problem).value
    True
    """

    instance: Information | LeftOut
    name = "nlp"
    kinds = ("RemoteSampling",)
    scalings = ("none", "general")
    inverted = True
    mathematics = "ldet(D + (psi C1 - D) Diag x) - ldet(D + (C2 - D) Diag x) - s log psi,  where psi C1 <= C2 <= D"
    latex = (
        r"\mathrm{ldet}\big(D+(\psi C_1-D)\mathrm{Diag}\,x\big)-\mathrm{ldet}\big(D+(C_2-D)\mathrm{Diag}\,x\big)"
        r"-s\log\psi"
    )

    def __init__(self, instance: Information | LeftOut, *, diagonal: object = None) -> None:
        if diagonal is not None:
            raise InputError(_SCALE_IS_FITTED)
        super().__init__(instance)
        self.lift()

    def pencil(self) -> tuple[Pencil, Indices]:
        state = self.instance.region.state
        return self.instance.inverse_pencil(state) if self.inverted else self.instance.pencil(state)

    def lifted_model(self, pencil: Pencil, region: Region) -> LiftedPencil:
        level = saddle.least_level(pencil)
        whole = replace(pencil, t=pencil.n, offset=pencil.offset - (pencil.n - pencil.t) * np.log(level))
        start = saddle.Start(region.centre(), level, (1 - CLEARANCE) * pencil.widest_noise(), stride=0.0)
        try:
            pencil.headroom(start.noise)
        except np.linalg.LinAlgError:
            start = replace(start, noise=start.noise / 2)  # an ill-conditioned matrix needs more clearance
        if self.scaling == "general":
            return self.fitted(whole, region, replace(start, noise=0.7 * start.noise))
        return LiftedPencil.at(whole, start)

    def initial_log_scale(self) -> Vector:
        if self.scaling == "general":
            self.lift()  # Newton steps fit D, so nothing is left for the scale search
        return np.zeros(0)

    def set_scale(self, scale: Vector) -> None:
        raise InputError(_SCALE_IS_FITTED)

    def parameters(self) -> dict[str, object]:
        return {} if self.model is None else {"psi": self.model.level, "D": 1 / self.model.noise}


class RemoteOfLeftOut(RemoteNLP):
    """The `remote` bound of the complement, which needs the augmentation to be concave."""

    name = "remote"
    inverted = False
    mathematics = "ldet(D + (C1 / psi - D) Diag x) - ldet(D + (C2 - D) Diag x) + s log psi,  where D <= C2 <= C1 / psi"
    latex = (
        r"\mathrm{ldet}\big(D+(C_1/\psi-D)\mathrm{Diag}\,x\big)-\mathrm{ldet}\big(D+(C_2-D)\mathrm{Diag}\,x\big)"
        r"+s\log\psi"
    )

    def parameters(self) -> dict[str, object]:
        return {} if self.model is None else {"psi": self.model.level, "D": self.model.noise}


class RemoteSpectral(ClosedForm):
    """The spectral bound of remote sampling: by interlacing, the pencil's largest eigenvalues bound a subset's.

    Parameters
    ----------
    instance : Information or LeftOut

    Examples
    --------
    >>> round(mm.bound(mm.RemoteSampling(np.eye(4) + 1, 2, targets=[0]), "spectral").value, 6)
    0.470004
    """

    name = "spectral"
    kinds = ("RemoteSampling",)
    mathematics = "sum of the logs of the s largest eigenvalues of the pencil (C1, C2),  C2 = C1 given the targets"
    latex = r"\sum_{\ell\le s}\log\lambda_\ell(C_1,C_2)"

    def compute(self) -> Majorant:
        return self.instance.over(self.region).quick_majorant()
