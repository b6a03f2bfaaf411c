"""Communicators, agreement between ranks, PETSc's start-up, and compiling once for all ranks."""
