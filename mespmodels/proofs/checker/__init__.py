"""The checker of certificates. It uses NumPy alone, and trusts nothing in the file.

The file claims a subset, its value and an upper bound, and then lists steps. The checker keeps the set of
nodes not yet shown to lie below the claim, at first only the whole problem. A step takes one node, gives a
dual point, and replaces the node by what that point leaves of it. At the end the set must be empty.
Dual points are hints: any point gives a true bound, so a wrong one can only make the check fail.
"""

from mespmodels.proofs.checker.certificate import check, read_claim
from mespmodels.proofs.checker.claim import FORMAT, VERSION, Claim, Conditions
from mespmodels.proofs.checker.data import Data, Rejected
from mespmodels.proofs.checker.entries import Factored

__all__ = ["FORMAT", "VERSION", "Claim", "Conditions", "Data", "Factored", "Rejected", "check", "read_claim"]
