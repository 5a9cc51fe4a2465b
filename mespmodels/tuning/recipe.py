"""A bound as the user describes it, and how that becomes a formulation and a certified number."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mespmodels.formulations import registry
from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import Indices, Matrix, State, Vector
from mespmodels.formulations.core.base import Formulation, Keywords, Point
from mespmodels.formulations.core.cuts import Cuts
from mespmodels.formulations.core.errors import BackendError, InputError
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.core.scalable import Scaling
from mespmodels.formulations.diagonal import Diagonal
from mespmodels.formulations.instances.design import Design, gram_logdet
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.instances.information import Information
from mespmodels.formulations.plugins.contract import is_only_declared, made
from mespmodels.formulations.transforms.complement import Complement
from mespmodels.formulations.transforms.mix import Mix
from mespmodels.solvers.base import Request
from mespmodels.solvers.certify import Certified
from mespmodels.solvers.conic.backend import Conic
from mespmodels.solvers.dispatch import Dispatcher
from mespmodels.tuning.masking import best_mask
from mespmodels.tuning.scaling import best_scale

LARGEST_REDUCTION = 6000


@dataclass(frozen=True)
class Recipe:
    names: tuple[str, ...]
    scaling: Scaling = "auto"
    complement: bool = False
    mask: object = None  # None, "auto", or a checked correlation matrix
    keywords: Mapping[str, Keywords] = field(default_factory=dict)  # each bound's own, by its name
    cuts: Cuts | None = None

    @property
    def is_plain(self) -> bool:
        """Whether the names say it all, so that a search may use the engine that is specialised for them."""
        automatic = isinstance(self.scaling, str) and self.scaling == "auto"
        return automatic and self.mask is None and not (self.complement or self.keywords or self.cuts)

    def at_node(self, state: State, kept: Indices) -> "Recipe":
        """The same recipe for an instance that `restrict` has cut down to the `kept` variables."""
        if len(kept) == len(state):
            return self
        # A keyword that is left at its default may have an entry for each variable too.
        kinds = [registry.lookup(name)[0] for name in self.names]
        keywords: dict[str, Keywords] = {kind.name: {} for kind in kinds if kind.per_variable} | dict(self.keywords)
        return replace(
            self,
            scaling=np.asarray(self.scaling)[kept] if np.size(self.scaling) > 1 else self.scaling,
            mask=self.mask[np.ix_(kept, kept)] if isinstance(self.mask, np.ndarray) else self.mask,
            keywords={name: registry.lookup(name)[0].keywords_at_node(own, kept) for name, own in keywords.items()},
            cuts=self.cuts and self.cuts.restricted(state, kept),
        )

    def build(self, instance: Instance, log_scale: Vector | None = None) -> Formulation:
        """The formulation, at the scale where its search starts: `log_scale`, if that fits."""
        instance = instance.formed()
        parts = [self._part(instance, name) for name in self.names]
        formulation = parts[0] if len(parts) == 1 else Mix(instance, parts)
        if self.cuts is not None:
            formulation.restrict_by(self.cuts)
        if log_scale is not None and 0 < len(log_scale) == len(formulation.log_scale):
            formulation.rescale(log_scale)
        _ = formulation.capabilities  # this reads a declaration, so that its mistakes show at once
        return formulation

    def _part(self, instance: Instance, name: str) -> Formulation:
        kind, complement = registry.lookup(name)
        base, flipped = _suited(instance, registry.variant(kind, instance))
        keywords = self.keywords.get(kind.name, {})
        notes: dict[str, object] = {}
        if isinstance(base, Information) and (complement or self.complement) and self.mask is None:
            base, flipped = base.complemented(), True
        elif complement or self.complement or self.mask is not None:
            if not isinstance(base, Entropy):
                raise InputError(f"Complementing and masking apply to ldet C[S,S], not to {name} on a {base.kind}.")
            if complement or self.complement:
                if isinstance(instance, Design) and gram_logdet(instance.prior_rows) == -np.inf:
                    raise InputError(
                        "Without a definite prior a design's equivalent MESP has a singular matrix, so it has no "
                        "complementary bound. Use the bound without complementing, or the natural bound."
                    )
                base, flipped = base.complemented(), not flipped
            if self.mask is not None:
                mask = self.mask
                if not isinstance(mask, np.ndarray):
                    mask = _searched_mask(base, kind, self._scaling_of(kind), keywords)
                base, notes = base.masked(mask), {"mask": mask}
        if not base.s:
            return Complement(instance, Diagonal(base), name)  # nothing is left out, so the value is exact
        kind = registry.variant(kind, base)
        formulation = made(kind, base, keywords)
        formulation.choose_scaling(self._scaling_of(kind))
        suffix = registry.COMPLEMENT_SUFFIX if complement or self.complement else ""
        formulation = Complement(instance, formulation, kind.name + suffix) if flipped else formulation
        formulation.notes = notes
        return formulation

    def _scaling_of(self, kind: type[Formulation]) -> Scaling:
        """In a mix, a part that lacks the scaling asked for keeps its default, if another part has it."""
        if isinstance(self.scaling, str) and self.scaling not in kind.scalings:
            if any(self.scaling in registry.lookup(name)[0].scalings for name in self.names):
                return "auto"
            if self.scaling == "ordinary" and not is_only_declared(kind):
                return "none"  # the bound shifts with a common factor exactly as the objective does
        return self.scaling


def _suited(instance: Instance, kind: type[Formulation]) -> tuple[Instance, bool]:
    """The instance, or the equivalent one that the formulation accepts and whether that is in 1 - x."""
    if instance.kind in kind.kinds:
        return instance, False
    if isinstance(instance, Design) and "MESP" in kind.kinds:
        if instance.n > LARGEST_REDUCTION:
            raise InputError(f"{kind.name} needs a {instance.n} x {instance.n} matrix here. Use the natural bound.")
        return instance.as_entropy()
    known = registry.formulations().items()
    able = [name for name, other in known if instance.kind in registry.variant(other, instance).kinds]
    raise InputError(f"The {kind.name} bound does not apply to a {instance.kind}. Choose from: {', '.join(able)}.")


def _searched_mask(instance: Entropy, kind: type[Formulation], scaling: Scaling, keywords: Keywords) -> Matrix:
    if not (kind.defines("matrix_gradient") or is_only_declared(kind)):
        raise InputError(f"There is no mask search for {kind.name}. Give a mask, or use linx, bqp, ddfact or spectral.")
    # Scaling every variable at each trial mask would be slow, so only the finalists get the full scaling.
    quick = "auto" if isinstance(scaling, str) and scaling != "none" else scaling

    def solved(mask: Matrix, scaling: Scaling) -> tuple[Formulation, Certified]:
        formulation = made(kind, instance.masked(mask), keywords)
        formulation.choose_scaling(scaling)
        return formulation, best_scale(Dispatcher(formulation), Request())

    def evaluate(mask: Matrix) -> tuple[float, Matrix]:
        formulation, found = solved(mask, quick)
        return found.value, formulation.matrix_gradient(found.point)

    finalists = [np.ones((instance.n, instance.n)), best_mask(instance.C, evaluate)]
    return min(finalists, key=lambda mask: solved(mask, scaling)[1].value)


def checked_mask(mask: object, n: int) -> str | Matrix | None:
    if mask is None or (isinstance(mask, str) and mask == "auto"):
        return mask
    remedy = f"A mask is 'auto' or a {n} x {n} correlation matrix: symmetric, semidefinite, with ones on its diagonal."
    try:
        M = np.asarray(mask).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"The mask is not a matrix of real numbers. {remedy}") from None
    if M.shape != (n, n) or not np.isfinite(M).all():
        raise InputError(f"The mask has shape {M.shape} or entries that are not finite. {remedy}")
    faults = {
        "differs from its transpose": np.abs(M - M.T).max(),
        "has a diagonal that differs from 1": np.abs(np.diagonal(M) - 1).max(),
        "has an eigenvalue below zero": -np.linalg.eigvalsh(M)[0],
    }
    for fault, size in faults.items():
        if size > tolerances.INDEFINITENESS:
            raise InputError(f"The mask {fault} by {size:.3g}. {remedy}")
    return np.asarray((M + M.T) / 2)


@dataclass(frozen=True)
class Method:
    """Which back end solves a formulation, and how."""

    backend: str = "auto"
    options: Mapping[str, Keywords] = field(default_factory=dict)
    quick_scale: bool = True  # let the fastest back end find the scale, and the named one solve once at it

    def solve(self, formulation: Formulation, request: Request, *, tuned: bool = False) -> tuple[Certified, Dispatcher]:
        """The certified bound at the best scale. With `tuned`, the formulation is at that scale already."""
        dispatcher = Dispatcher(formulation, self.backend, self.options)
        region = formulation.region
        refuted = region.refutation()
        if refuted is not None or not 0 <= region.left <= len(region.free):
            multipliers = np.zeros(len(region.b)) if refuted is None else refuted
            nothing = Point(np.clip(region.centre(), 0, 1), -np.inf)
            return Certified(-np.inf, Majorant.flat(-np.inf, region.n), multipliers, nothing), dispatcher
        if (
            tuned
            and self.quick_scale
            and isinstance(dispatcher.backend, Conic)
            and not len(formulation.levels_at(formulation.start()))
        ):
            return dispatcher.solve(request), dispatcher
        if not self.quick_scale or self.backend == "auto":
            return best_scale(dispatcher, request), dispatcher
        guide = Dispatcher(formulation, options=self.options)
        if guide.backend is dispatcher.backend or not (
            len(formulation.log_scale) or len(formulation.levels_at(formulation.start()))
        ):
            return best_scale(dispatcher, request), dispatcher
        try:
            guided = best_scale(guide, request)
        except BackendError:
            return best_scale(dispatcher, request), dispatcher
        formulation.levels = formulation.levels_at(guided.point.x)
        return replace(dispatcher.solve(replace(request, start=None)), scale_found=guided.scale_found), dispatcher
