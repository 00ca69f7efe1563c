"""From a solution of the program to actions that the environment can replay."""
