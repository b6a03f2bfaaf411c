"""Preconditioners for `Krylov`."""
