"""Labelled claim counts."""
