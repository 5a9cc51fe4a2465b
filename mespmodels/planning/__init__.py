"""The work before and after a search: a kernel from measurements, candidates, and the stability of a choice."""
