"""Guaranteed bounds of one number that depends linearly on the solution, the *quantity* J(u).

The *dual* problem has the same coefficients, and J in the place of the loads. Let s and σ be a
potential and a balanced flux for the problem itself, and t and τ those for the dual one. With the
misfits ρ = σ − K (∇s − g) and ρ* = τ − K ∇t, and without the terms that docs/method.md adds,

    | J(u) − J(s) − (ρ, ∇t) − ½ (K⁻¹ρ, ρ*) |  ≤  ½ ‖ρ‖ ‖ρ*‖.

`quantities` states the dual problem, and `pairs` finds (s, σ) and (t, τ). `centre` integrates the
left side, with the terms that it shares with `residual`, and `enclosing` adds up the right one.

`lagrange` uses the same pair and residual to bound the energy error of any continuous function.
"""
