"""The history, predictor, corrector and interpolant of the BDF method."""
