"""What the lab knows besides the paths: a floor plan, odometry and surveyed marks."""
