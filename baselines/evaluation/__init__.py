"""Episodes, their statistics, their storage, and the workers that play them."""
