"""Candidates to choose among, where the user has none yet."""

from mespmodels.planning.areas import in_area
from mespmodels.planning.factorial import factorial

__all__ = ["factorial", "in_area"]
