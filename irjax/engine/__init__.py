"""Self-consistency, once for every model and every theory.

    Ĝ(k, iν) = [iν + μ - F(k) - Σ̃(k, iν)]⁻¹,  F = F[ρ],  Σ̃ = Σ̃[G],  Σ_k w_k Tr ρ(k) = N

A `Model` gives F, a `Theory` gives Σ̃, and `driver.solve` does the rest.
"""
