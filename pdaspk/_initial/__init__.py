"""Consistent initial values for systems of index 1 (Brown, Hindmarsh and Petzold, 1998)."""
