"""Tables, figures and the HTML page of a benchmark, and those of the paper's studies."""
