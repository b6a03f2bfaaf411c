"""Integrals and forward sensitivities, which follow y through its steps. docs/sensitivities.md has the equations.

`integrals` and `forward` have the two followers. For the second, `directions` says how the parameters change, and
`quotients` takes derivatives along a direction. `corrector` finds the values in a step, `start` at a fresh start, and
`jumps` after an event.
"""
