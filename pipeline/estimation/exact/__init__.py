"""Paths as exact waves: curved, and with each subcarrier's own wavelength."""
