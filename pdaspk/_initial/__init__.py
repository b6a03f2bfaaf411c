"""Consistent initial values for systems of index 1 (Brown, Hindmarsh and Petzold, 1998), and of index 2.

Read `initializer` first: it calls the rest in turn. `mass` classifies dF/dy', `system` and `kinds` set out the
equations, `newton` solves them, `fallbacks` tries again, and `derivatives` finds the y' that F = 0 leaves open.
`singular_mass` has the case that no mask describes.
`index_two` takes over where `multipliers` finds any, and `hidden` solves for them.
Rank 0 directs the loops: every number that they branch on is summed there, and broadcast.
"""
