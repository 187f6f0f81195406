"""Model order selection: add paths from the residual, and prune unsupported ones."""
