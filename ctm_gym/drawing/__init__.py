"""Pictures of a network. Importing this loads Matplotlib."""
