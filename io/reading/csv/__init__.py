"""Tables in text files, and the paths that other estimators wrote."""
