"""Which paths are line of sight or single bounces: hypotheses and their search."""
