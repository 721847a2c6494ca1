"""Host-side construction of the basis, with NumPy and mpmath. Never imports JAX.

Everything here is dimensionless: t = τ/β in [0, 1] and w = βω in [-Λ, Λ].
"""
