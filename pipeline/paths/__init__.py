"""Multipath components: what estimation hands to tracking and positioning."""
