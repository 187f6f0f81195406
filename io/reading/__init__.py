"""Recordings in any layout, read as one campaign."""
