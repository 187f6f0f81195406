"""The files that describe a campaign: its channels, sounder, calibration, scene and truth."""
