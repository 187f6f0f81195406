"""Files as named arrays, and the reading of snapshots from them."""
