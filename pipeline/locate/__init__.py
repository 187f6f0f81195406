"""Tracks, positions, smoothing and the map, from a campaign's paths."""
