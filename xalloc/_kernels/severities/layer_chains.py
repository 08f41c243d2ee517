"""Chains of layers, each of which acts on what the one before it leaves."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.tolerances import ON_LATTICE

# A payment this close to a lattice point is on it: 0.7 * 10 is 7.
WHOLE = 1e-9


class Layer(NamedTuple):
    """A layer takes ``share * min((loss - attachment)+, limit)`` of a loss that is above the franchise.

    What passes on is that amount if ``ceded``, and else the rest. Only a ceded side has a franchise.
    """

    attachment: Array
    limit: Array
    share: Array
    franchise: Array
    ceded: Array

    def _reached(self, loss: Array) -> Array:
        return loss > np.maximum(self.attachment, self.franchise) * (1 + ON_LATTICE)

    def __call__(self, loss: Array) -> Array:
        reached, excess = self._reached(loss), loss - self.attachment
        inside = np.where(reached, np.minimum(excess, self.limit), 0.0)
        if np.all(self.ceded):
            return self.share * inside
        # Built from its parts, the net keeps the digits that a difference would lose.
        outside = np.where(reached, self.attachment + np.maximum(excess - self.limit, 0), loss)
        return np.where(self.ceded, self.share * inside, outside + (1 - self.share) * inside)

    def is_idle(self) -> Array:
        """Say whether every loss passes unchanged."""
        whole = (self.attachment == 0) & (self.franchise == 0) & (self.limit == np.inf) & (self.share == 1)
        return np.where(self.ceded, whole, (self.share == 0) | (self.limit == 0))

    def line(self, loss: Array) -> tuple[Array, Array]:
        """Return the slope and the intercept at a loss that is not at a kink."""
        reached = self._reached(loss)
        inside = reached & (loss < self.attachment + self.limit)
        slope = self.share * inside
        intercept = times(self.share * reached, np.where(inside, -self.attachment, self.limit))
        return np.where(self.ceded, slope, 1 - slope), np.where(self.ceded, intercept, -intercept)

    def needed(self, amount: Array) -> Array:
        """Return the least loss from which an amount passes on; infinity if there is none."""
        with np.errstate(all="ignore"):
            most = times(self.share, self.limit)
            ceded = np.maximum(self.attachment + amount / self.share, self.franchise)
            ceded = np.where(amount <= most * (1 + ON_LATTICE), ceded, np.inf)
            inside = self.attachment + (amount - self.attachment) / (1 - self.share)
            net = np.where(amount <= self.attachment, amount, np.fmin(inside, amount + most))
        return np.where(amount > 0, np.where(self.ceded, ceded, net), 0.0)

    def kinks(self) -> list[Array]:
        """Return the losses at which the payment has a kink or a jump, with 0 for none."""
        used = (self.share > 0) & (self.limit > 0)
        start, top = np.maximum(self.attachment, self.franchise), self.attachment + self.limit
        return [np.where(used, start, 0.0), np.where(used & (top > start), top, 0.0)]


@dataclass(frozen=True)
class Layers:
    """``terms[n]`` holds the fields of layer ``n``; further axes run along whatever has its own terms."""

    terms: Array

    def __iter__(self) -> Iterator[Layer]:
        return (Layer(*terms) for terms in self.terms)

    def __getitem__(self, rows: Array | slice | tuple[Array | slice, None]) -> Layers:
        return Layers(self.terms[:, :, *(rows if isinstance(rows, tuple) else (rows,))])

    @property
    def columns(self) -> Array:
        return self.terms.reshape(len(self.terms) * len(Layer._fields), *self.terms.shape[2:])

    def __call__(self, loss: Array) -> Array:
        """Return what passes all the layers, in steps. No payment is too small to count."""
        for layer in self:
            loss = layer(loss)
        return snapped(loss)

    @cached_property
    def _shared(self) -> Array:
        """Mark the terms that are the same for all rows."""
        return (self.terms == self.terms[..., :1]).all(axis=-1)

    def of_rows(self, rows: Array, loss: Array) -> Array:
        """Return what passes of very many losses, each under the layers of its row."""
        for terms, shared in zip(self.terms, self._shared, strict=True):
            loss = Layer(*(t[0] if same else t.take(rows) for t, same in zip(terms, shared, strict=True)))(
                loss
            )
        return loss

    def line(self, loss: Array) -> tuple[Array, Array]:
        """Return the slope and the intercept of the whole chain at a loss that is not at a kink."""
        slope, intercept = np.ones(np.shape(loss)), np.zeros(np.shape(loss))
        for layer in self:
            own, shift = layer.line(loss)
            slope, intercept, loss = own * slope, own * intercept + shift, layer(loss)
        return slope, intercept

    def needed(self, amount: Array) -> Array:
        for layer in reversed(list(self)):
            amount = layer.needed(amount)
        return amount

    def kinks(self) -> Array:
        """Return, along a first axis, the losses at the chain's possible kinks or jumps; 0 for none."""
        found = [np.zeros(self.terms.shape[2:])]
        for n, layer in enumerate(self):
            found += [Layers(self.terms[:n]).needed(amount) for amount in layer.kinks()]
        return np.nan_to_num(found, posinf=0)

    def pieces(self) -> tuple[Array, Array, Array]:
        """Return the sorted kinks along a first axis, and the slope and the intercept after each."""
        kinks = np.sort(self.kinks(), axis=0)
        return kinks, *self.line((kinks + np.concatenate([kinks[1:], 2 * kinks[-1:] + 1])) / 2)

    def ending(self) -> tuple[Array, Array, Array]:
        """Return the last kink, and the slope and the intercept beyond it."""
        last = self.kinks().max(axis=0)
        return last, *self.line(2 * last + 1)

    def jumps_from(self, loss: Array) -> Array:
        """Say whether a franchise has yet to be passed at a loss."""
        out = np.zeros(np.shape(loss), dtype=bool)
        for layer in self:
            out |= (layer.franchise > layer.attachment) & (layer.share > 0) & ~layer._reached(loss)
            loss = layer(loss)
        return out

    def steepest(self) -> Array:
        """Bound the slope."""
        return np.prod([np.where(layer.ceded, layer.share, 1.0) for layer in self], axis=0)


def snapped(amount: Array) -> Array:
    """Round an amount that is within ``WHOLE`` of a positive lattice point to that point."""
    nearest = np.rint(amount)
    return np.where((nearest > 0) & (np.abs(amount - nearest) < WHOLE), nearest, amount)
