"""The channel sounder: array manifolds, codebooks, subcarriers and the signal model."""
