"""What the kinds of pool have in common."""
