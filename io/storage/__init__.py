"""Writing files safely and reading them lazily."""
