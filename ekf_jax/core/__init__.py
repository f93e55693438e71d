"""What every other folder builds on: pytrees, checks of arguments, limits and JAX's settings."""
