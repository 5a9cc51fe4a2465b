"""A bound as a model: to inspect, to export, to edit, and to solve as edited."""

from mespmodels.modelling.model import Model

__all__ = ["Model"]
