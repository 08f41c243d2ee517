"""Compound sums: a random number of independent claims."""
