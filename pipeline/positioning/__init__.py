"""Positions, the trajectory and the map, from a campaign's paths."""
