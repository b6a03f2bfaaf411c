"""What went wrong, where, and what to try."""
