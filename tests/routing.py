"""Make xalloc take one of its routes wherever that is sound."""

from contextlib import contextmanager

from xalloc._engine.routes import forced


@contextmanager
def taking(route):
    token = forced.set(route)
    try:
        yield
    finally:
        forced.reset(token)
