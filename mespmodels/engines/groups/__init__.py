"""Branching on groups of variables that are alike: few picks among very many. docs/groups.md has the mathematics."""
