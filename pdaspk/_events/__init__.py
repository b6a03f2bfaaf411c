"""Events: their functions, the search for their roots, and their actions."""
