"""Tests of what positioning assumes, as likelihood ratios between nested models."""
