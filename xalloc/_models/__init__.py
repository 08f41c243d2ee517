"""The kinds of pool, a file for each."""
