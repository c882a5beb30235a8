"""Reference cells, quadrature rules and polynomial bases."""
