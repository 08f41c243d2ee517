"""Joint distributions and joint tails of a few lines."""
