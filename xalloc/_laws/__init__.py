"""Labelled severities and claim counts."""
