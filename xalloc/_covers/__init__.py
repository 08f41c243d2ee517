"""Terms and reinsurance: calls that turn a pool into another."""
