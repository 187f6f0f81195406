"""The outcome of a run as a labelled Dataset, and the folder that holds it."""
