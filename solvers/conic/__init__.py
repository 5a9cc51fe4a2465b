"""The back ends that are cvxpy's solvers."""
