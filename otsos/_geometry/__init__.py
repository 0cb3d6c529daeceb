"""The sphere and the matrix groups that act on it."""
