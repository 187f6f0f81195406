"""Joint refinement of all paths by variable projection."""
