"""Labelled claim sizes, and the step of their lattice."""
