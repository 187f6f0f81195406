"""Undeclared array errors within one snapshot, as random effects."""
