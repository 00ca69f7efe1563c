"""A control problem on a road, and the compiled loop that runs a batch of its episodes."""
