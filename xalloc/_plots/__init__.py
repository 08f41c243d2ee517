"""Pictures and descriptions."""
