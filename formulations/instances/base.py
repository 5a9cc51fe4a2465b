"""The path by which plug-ins know `Instance`."""

from mespmodels.formulations.core.instance import Instance

__all__ = ["Instance"]
