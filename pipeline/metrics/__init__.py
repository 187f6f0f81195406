"""Cramér-Rao bounds, scores against the truth, and the achievable rate."""
