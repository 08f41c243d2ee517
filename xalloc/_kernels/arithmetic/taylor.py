"""Short Taylor series, with the coefficients along the first axis."""

import numpy as np
from scipy.special import factorial

from xalloc._kernels import Array


def factorials(like: Array) -> Array:
    return factorial(np.arange(len(like))).reshape(-1, *[1] * (like.ndim - 1))


def stack(terms: list[Array | float]) -> Array:
    out = np.stack(np.broadcast_arrays(*terms))
    return out if np.iscomplexobj(out) else out.astype(float, copy=False)


def multiply(a: Array, b: Array) -> Array:
    return stack([sum(a[j] * b[n - j] for j in range(n + 1)) for n in range(len(a))])


def exp(a: Array) -> Array:
    """Solve ``n b[n] = sum_j j a[j] b[n - j]`` for the series ``b = exp(a)``."""
    out = [np.exp(a[0])]
    for n in range(1, len(a)):
        out.append(sum(j * a[j] * out[n - j] for j in range(1, n + 1)) / n)
    return stack(out)


def log(a: Array) -> Array:
    """Invert the recurrence of `exp`."""
    out = [np.log(a[0])]
    for n in range(1, len(a)):
        out.append((a[n] - sum(j * out[j] * a[n - j] for j in range(1, n)) / n) / a[0])
    return stack(out)


def compose(outer: Array, inner: Array) -> Array:
    """Return ``outer(inner - inner[0])``."""
    inner = stack([0.0, *inner[1:]])
    out = stack([outer[-1], *[0.0] * (len(outer) - 1)])
    for term in outer[-2::-1]:
        out = stack([term, *multiply(out, inner)[1:]])
    return out


def revert(a: Array) -> Array:
    """Return the series that undoes ``a - a[0]``."""
    out = np.zeros_like(a)
    for n in range(1, len(a)):
        out[n] = ((n == 1) - compose(a, out)[n]) / a[1]
    return out
