"""A file for each method of finding the distribution of the total and the risks' parts of it."""
