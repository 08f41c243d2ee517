"""Seeded random models, checked against references that share no code with xalloc.

    pytest tests/random_models                                  # the quick run
    pytest tests/random_models --models 2000 --first-seed 5000  # a long one
    cd tests && python -m random_models 17                      # one model, as a script, and its faults

A model and the questions put to it are Python source that uses only public calls, so whatever
fails can be pasted into Python. To add

- a count family: a function in ``counts.py``, under ``@family``;
- a shape of severity: a function in ``severities.py``, under ``@shape``;
- a kind of pool: a function in ``pools.py``, under ``@kind``;
- a measure: a function in ``questions.py``, under ``@question``.

Any of these changes what each seed draws, so keep a model that failed as a test of its own.

``described/`` does the same for pools with no step, whose references are for the model that the user
described: continuous claims, unrounded sums and unlimited tails. Its ``__init__.py`` names its files.

    cd tests && python -m random_models.described --models 500 --cache DIR  # each miss, and a summary
    cd tests && python -m random_models.described --seeds 17                # one pool, and every answer
"""
