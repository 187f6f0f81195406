"""The sounder that a file describes: axes, arrays, subcarriers and calibration."""
