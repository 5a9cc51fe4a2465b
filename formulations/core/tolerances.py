"""Every tolerance that decides what is valid, singular, feasible or optimal.

docs/numerics.md explains them. Step sizes and stopping rules live with their algorithms: those change
how tight a bound is, never whether it holds.
"""

EPS = 2.0**-52

# "optimal" means that no subset is better by more than this.
OPTIMAL_GAP = 1e-6

# A bound is "converged" when its certified value is within this of a value that its relaxation attains, at a point
# that is within this of feasible.
CONVERGED_GAP = 1e-4

# Asymmetry and negative eigenvalues up to these sizes, at unit variances, are rounding.
ASYMMETRY = 1e-10
INDEFINITENESS = 1e-10

# A row of Ax <= b may be exceeded by this share of the sum of its magnitudes, so 0.1 + 0.2 <= 0.3.
ROW_SLACK = 1e-13

# A prior's standard scale, against the candidates', below which a design that needs the prior is refused.
FAINTEST_PRIOR = 1e-11

# A first-order allowance for rounding is trusted only while it is below this.
LARGEST_ALLOWANCE = 1e-2

# A Cholesky pivot below this share of its diagonal entry has lost digits worth recovering.
DOUBTFUL_PIVOT = 1e-4

# Entries of a computed inverse below this are candidates for zero; the effect is then bounded.
NEGLIGIBLE_ENTRY = 1e-9

# When a proof is written, bounds are raised by this for each unit of cancellation, so that a checker agrees.
REPLAY_MARGIN = 1e-11


def closing_gap(gap: float) -> float:
    """Nodes close inside the gap that was asked for, so that upper_bound - value cannot round to above it."""
    return gap - min(gap, OPTIMAL_GAP) / 2


def zero_pivot(order: int) -> float:
    """The share of its own variance below which a variable counts as determined by the others."""
    return 4 * EPS * max(order, 16)


def zero_length(columns: int, precision: float = EPS) -> float:
    """The share of its own length below which a column of a design counts as determined by the others."""
    return max(16 * zero_pivot(columns), 4 * precision)


def padding(n: int, s: int) -> float:
    """The share added to each variance so that the backward error of s eliminations cannot lower a bound."""
    return EPS * n * (s + 2)


def roundoff(terms: int, magnitude: float) -> float:
    """An allowance for the rounding of a sum or product of so many terms of that total size."""
    return 2 * EPS * (terms + 2) * magnitude
