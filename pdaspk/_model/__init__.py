"""`Problem`, calling the user's functions, and the weighted norm."""
