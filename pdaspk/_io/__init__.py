"""Output files, checkpoints and progress."""
