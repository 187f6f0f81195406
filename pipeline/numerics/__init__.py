"""Compilation, SIMD and small dense algebra. Only this package uses Numba's internals."""
