"""Timings of the whole job, against other libraries and at scale."""
