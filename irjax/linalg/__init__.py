"""Linear algebra that knows no basis: the one contraction, least squares, inverses."""
