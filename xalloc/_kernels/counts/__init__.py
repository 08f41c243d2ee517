"""The families of claim counts, as generating functions and probabilities."""
