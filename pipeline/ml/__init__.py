"""Maximum-likelihood path estimation."""
