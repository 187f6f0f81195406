"""Path parameters from one snapshot, by ESPRIT or maximum likelihood."""
