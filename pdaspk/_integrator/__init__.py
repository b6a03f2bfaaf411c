"""The BDF integrator: its state, history, predictor, corrector, interpolant and events."""
