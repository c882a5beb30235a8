"""Reference cells, quadrature, assembly and interpolation."""
