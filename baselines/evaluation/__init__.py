"""Episodes, their statistics, and the benchmark that compares policies on them."""
