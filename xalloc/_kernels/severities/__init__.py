"""Claim sizes on a lattice, and the integrals that put them there."""
