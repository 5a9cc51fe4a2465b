"""Patches that send small problems down the paths that only large ones would take."""

from mespmodels.engines.pivot import engine as pivot
from mespmodels.engines.window import engine as window
from mespmodels.engines.window import ladder, recursions
from mespmodels.search import race


def change_engines_at_random(patch, rng):
    """The shortest turns, given by guesses that mean nothing, and searches that pause at once."""
    patch.setattr(race.Lane, "turn", 0.0)
    patch.setattr(race.Lane, "expected", lambda *_: rng.random())
    patch.setattr(race, "SHORTEST_TURN", 1e-9)
    patch.setattr(pivot, "OPENING_WORK", 0.0)
    patch.setattr(pivot, "SLICE", 1e-6)
    patch.setattr(pivot, "LONGEST_HOLD", rng.choice([0.0, 1.0]))
    patch.setattr(window, "SLICE", 1e-6)


def climb_every_rung(patch):
    """Narrow tables and hardly any search, so that diagrams and wider tables are needed."""
    for name, value in {"FIRST_WIDTH": 4, "FIRST_GUIDE_WIDTH": 4, "SEARCH_EFFORT": 0, "LEAST_EFFORT": 1e-4}.items():
        patch.setattr(ladder, name, value)
    patch.setattr(ladder, "DIAGRAM_SEARCH_SHARE", -1.0)
    patch.setattr(recursions, "CALL_WORK", 1e-6)
    patch.setattr(window, "RESOLUTION", 0.0)
    patch.setattr(window, "fixes_much", lambda *_: False)
