"""The studies of Jiang et al."""
