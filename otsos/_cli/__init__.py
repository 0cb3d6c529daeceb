"""The command line. Its modules import NumPy, JAX and matplotlib only once a command runs."""
