"""A labelled pool as a batch of models, and the routes to a model's law and to ``E[X_i w(S)]``."""
