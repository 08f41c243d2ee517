"""Joint laws and joint tails of a few lines."""
