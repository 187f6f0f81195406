"""Times, positions and rotations, from datasets and logs."""
