"""Preconditioners for fields that are coupled to each other's neighbours. docs/preconditioners.md has the methods.

`structure` reads from the matrix which of `schur` and `collective` suits it, if either does.
"""
