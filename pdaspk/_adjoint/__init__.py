"""The discrete adjoint of the accepted steps. docs/sensitivities.md has the recursion.

`tape` records a run, `store` keeps its states within a budget, and `replay` makes those again that were dropped.
`sweep` goes through them backwards, with the derivatives of the residual from `linearized` and the solves from
`transposed`. `objective` and `passage` have the derivatives of the objective and of the events. All of those come from
`partials`.
"""
