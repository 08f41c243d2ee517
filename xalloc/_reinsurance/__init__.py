"""Terms, reinsurance and correlation: calls that turn a pool into another."""
