"""Direct and Krylov solves behind one interface."""
