"""Answers for the model that was described, from lattices that are chosen for each question."""
