"""The estimators of Jiang et al. and their perturbation analysis."""
