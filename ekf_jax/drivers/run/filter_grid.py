"""The filters inside a state, as NumPy's beliefs on a grid of any classes and members."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ekf_jax.numerics.arithmetic import Sum
from ekf_jax.numerics.covariance import Dense, SquareRoot
from ekf_jax.numerics.laplace import Belief
from ekf_jax.numerics.pytree import stack
from ekf_jax.numerics.square_roots import cholesky

Place = tuple[int, ...]


class FilterGrid:
    """Of a plain filter's state, whose grid has no axis, or of one of `ej.auto`'s.

    Attributes:
        state: In NumPy.
        precisions: For `ej.auto`, what each member's prior adds to the diagonal of P⁻¹.
    """

    def __init__(self, state: object) -> None:
        self.state: Any = jax.device_get(state)
        self.shape = np.shape(getattr(state, "log_weights", 0))
        own = self.state
        self._filters: Any = own
        if hasattr(own, "members"):
            self._filters, self.precisions = own.members.filter, own.members.precision
        elif hasattr(own, "filters"):
            self._filters = own.filters if own.stacked else stack(list(own.filters))
            self.precisions = own.precisions
        # Where a belief's coefficients are in θ. A plain filter has a row of θ for each class.
        theta = self._filters.theta[(0,) * len(self.shape)]
        places = np.arange(theta.size).reshape(theta.shape)
        places = places if self.shape else places.T
        self._order = places.reshape(len(places), -1)

    def beliefs(self) -> dict[Place, Belief]:
        form = self._filters.form
        if isinstance(form, Dense):
            with jax.enable_x64(True):
                roots = np.asarray(jnp.vectorize(cholesky, signature="(n,n)->(n,n)")(form.matrix))
        else:
            roots = form.root.value
        means = self._filters.theta.reshape(*self.shape, -1)
        return {
            at: Belief(means[at][self._order], roots[at][self._order.ravel()])
            for at in np.ndindex(self.shape)
        }

    def holding(self, beliefs: list[Belief], precisions: np.ndarray | None) -> Any:
        """The state with other beliefs, in the order of the places."""
        like, back = self._filters, self._order.ravel().argsort()
        mean = np.reshape([own.mean.ravel()[back] for own in beliefs], like.theta.shape)
        root = np.reshape([own.root[back] for own in beliefs], (*self.shape, len(back), -1))

        def summed(value: Any) -> Sum:
            return Sum(value, None if like.mean.error is None else 0 * value)

        is_dense = isinstance(like.form, Dense)
        form = Dense(summed(root @ root.swapaxes(-1, -2))) if is_dense else SquareRoot(summed(root))
        filters, state = dataclasses.replace(like, mean=summed(mean), form=form), self.state
        if precisions is None:
            return filters
        precisions = np.broadcast_to(precisions, self.precisions.shape).copy()
        if hasattr(state, "members"):
            members = dataclasses.replace(state.members, filter=filters, precision=precisions)
            return dataclasses.replace(state, members=members)
        if not state.stacked:
            filters = tuple(jax.tree.map(lambda a, i=i: a[i], filters) for i in range(len(mean)))
        return dataclasses.replace(state, filters=filters, precisions=precisions)
