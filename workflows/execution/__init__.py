"""Where tasks run, and how their finished work is kept."""
