"""Self-calibration: what a sample of a link's snapshots says about its sounder."""
