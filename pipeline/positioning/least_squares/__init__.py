"""The closed-form localizer of Jiang et al."""
