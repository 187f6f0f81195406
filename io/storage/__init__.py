"""Writing files safely: atomically, only over our own, and one run at a time."""
