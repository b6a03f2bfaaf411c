"""Sparsity, colouring, differences and assembly."""
