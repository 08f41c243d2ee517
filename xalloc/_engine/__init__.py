"""The one place that chooses a numerical method. The layers above it import only `api`."""
