"""Multigrid for the transport terms of each field on a structured grid."""
