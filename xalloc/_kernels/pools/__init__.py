"""A pool's plan and sources, and the work on one chunk of risks."""
