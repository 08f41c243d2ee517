"""Counts, severities, frailties and compound laws."""
