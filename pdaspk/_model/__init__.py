"""A problem made ready for one solve, and what the parts of the solver say to each other."""
