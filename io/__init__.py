"""Campaigns in; results, exports and the report out."""
