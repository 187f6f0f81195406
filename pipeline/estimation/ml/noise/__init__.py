"""Thermal noise, interference and dense multipath, and their whitening."""
