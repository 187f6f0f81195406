"""Multipath SLAM: the trajectory and the map as one sparse maximum a posteriori estimate."""
