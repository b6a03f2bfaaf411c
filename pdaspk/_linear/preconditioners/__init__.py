"""Approximations of the iteration matrix, for a Krylov method."""
