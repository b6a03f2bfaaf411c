"""Joins the parts into `Solver`, `solve` and `initialize`."""
