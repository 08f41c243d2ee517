"""Continuous factors and frailties, as finitely many states."""
