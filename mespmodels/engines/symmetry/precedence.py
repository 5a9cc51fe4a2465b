"""Of the subsets that a symmetry makes equivalent, only the first in the order of the branchings is searched.

A decision is a row (candidate, k, taken): the candidate's count is at least k if taken, and below k if not.
A subset precedes another if, at the first decision on which they differ, it has the greater count.
"""

import numpy as np

from mespmodels.formulations.core.arrays import Indices
from mespmodels.jit.compiler import compiled

CANDIDATE, AT_LEAST, TAKEN = range(3)


@compiled
def exclude_images(images: Indices, decisions: Indices, depth: int, low: Indices, high: Indices) -> int:
    """Lower `high` to rule out subsets that one of their images precedes; the steps taken, or -1 if none is left.

    Each column of `images` is a permutation.
    """
    steps = 0
    for g in range(images.shape[1]):
        doubt, doubt_count = -1, 0  # the one taken decision that the image may yet fail to match
        for d in range(depth):
            steps += 1
            image, k = int(images[np.uintp(decisions[d, CANDIDATE]), g]), decisions[d, AT_LEAST]
            if decisions[d, TAKEN]:
                if low[np.uintp(image)] < k:
                    if high[image] < k or doubt >= 0:
                        break
                    doubt, doubt_count = image, k
            elif low[np.uintp(image)] >= k:
                if doubt < 0:
                    return -1
                high[doubt] = doubt_count - 1
                break
            elif doubt < 0 and high[image] >= k:
                high[image] = k - 1
    return steps
