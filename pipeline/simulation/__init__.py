"""Scenes, their true paths, and the recordings that a sounder makes of them."""
