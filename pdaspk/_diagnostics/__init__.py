"""Turns the cause of a failed step into a named error that explains itself."""
