"""Maximum-likelihood path estimation in the manner of RIMAX (Richter 2005)."""
