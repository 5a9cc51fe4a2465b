"""The search on a covariance that is never formed: a bound from a few rows, and dense engines on what it leaves."""
