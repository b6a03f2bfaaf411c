"""Who owns which unknown, halos, and naming an unknown for a person."""
