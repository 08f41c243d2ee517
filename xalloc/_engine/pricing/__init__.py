"""A distribution as layers under a distortion, with bounds on what its errors do to their prices."""
