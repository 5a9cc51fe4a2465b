"""The first seeds of the soak, so that it keeps working; seeds that fail in a long soak are added here."""

import pytest
import soak


@pytest.mark.parametrize("seed", [*range(30), 1672, 2543, 4880, 5852, 6322, 7939, 8465, 8795])
def test_a_soak_trial_agrees_with_enumeration(seed):
    soak.trial(seed)
