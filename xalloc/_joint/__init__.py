"""Joint pmfs: aggregates, covers, conditioning and transforms."""
