"""Data association of paths from snapshot to snapshot."""
