"""The Cell Transmission Model: cells, the compiled step and costs."""
