"""What the engines lend to `bound` and `compare`. Each is imported on first use, since it loads the compiler."""

from mespmodels.formulations.core.arrays import Vector
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.linx import Linx
from mespmodels.formulations.window import Plan, Window
from mespmodels.tuning.scaling import double_scale_start


@Window.plan.register
def _plan(window: Window, node: Instance) -> Plan | None:
    from mespmodels.engines.window.planning import plan

    return plan(node, window.width)


@double_scale_start.register
def _double_scale(formulation: Linx) -> Vector | None:
    """Double scaling has 2n parameters; the search engine's Newton method finds them in a few steps."""
    from mespmodels.engines.linx.engine import root_scales

    assert isinstance(formulation.instance, Entropy)
    return root_scales(formulation.instance.over(formulation.region))
