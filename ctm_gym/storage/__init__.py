"""The scenario file: its YAML, its schema, loading and saving."""
