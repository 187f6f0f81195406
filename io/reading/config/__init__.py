"""The TOML file: its tables, a draft of it, and `inspect`."""
