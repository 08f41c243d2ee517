"""Seeded pools with no step, checked against the model that their user described.

``pools.py`` draws a pool and ``questions.py`` what to ask of it. ``references.py`` answers from the
distribution of the total (``totals.py``), which is built from independent ``parts.py`` with claim
``sizes.py`` on a plain FFT ``lattice.py``. Only ``check.py`` imports xalloc.
"""
