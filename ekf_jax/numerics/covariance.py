"""Ways to store a covariance matrix P, each with the rank-one update P⁻¹ ← P⁻¹ + w x xᵀ."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.core import checks
from ekf_jax.core.pytree import node
from ekf_jax.core.varying import varying_like
from ekf_jax.numerics.arithmetic import (
    Sum,
    diagonal,
    precise_jvp,
    safe_sqrt,
    symmetric,
    times_blocks,
    times_each,
    times_symmetric,
)
from ekf_jax.numerics.square_roots import cholesky, cholesky_times, deviations, root_of_sum


class Projection(NamedTuple):
    """A covariance P applied to one vector x."""

    x: Array
    direction: Array  # P x
    variance: Array  # xᵀ P x
    whitened: Array | None = None  # Sᵀ x, in the square-root form


class RowProjections(NamedTuple):
    """A covariance P applied to the rows of a matrix X."""

    image: Array  # X P, or X S in the square-root form
    covariance: Array  # X P Xᵀ

    def combined(self, rows: Array) -> "RowProjections":
        """P applied to these linear combinations of X's rows."""
        return RowProjections(rows @ self.image, rows @ self.covariance @ rows.T)


def as_matrix(value: Array, dim: int) -> Array:
    """A scalar, a diagonal or a matrix, as a matrix."""
    return value if value.ndim == 2 else jnp.eye(dim, dtype=value.dtype) * value.reshape(1, -1)


def as_diagonal(value: Array, dim: int) -> Array:
    """The diagonal of a scalar, a diagonal or a matrix."""
    return diagonal(value) if value.ndim == 2 else jnp.broadcast_to(value, (dim,))


def gain_ratio(w: Array, variance: Array, reach: int) -> Array:
    """1 / (1 + w xᵀPx); NaN if the variance is negative, or the update would erase its digits.

    The NaN spreads to θ and to every later logit, so that a breakdown cannot be overlooked.
    """
    limit = float(jnp.finfo(variance.dtype).eps) ** -reach
    sound = (variance >= 0) & (w * variance < limit)
    return 1 / jnp.where(sound, 1 + w * variance, jnp.nan)


def _potter_step(w: Array, ratio: Array) -> Array:
    """The multiple of P x xᵀS that an update adds to the square root S."""
    return -w * ratio / (1 + jnp.sqrt(ratio))


class Turn(NamedTuple):
    """One row's update in a block, or each row's, in terms of P from before the block."""

    directions: Array  # The combination of the rows of X P that is its P x.
    whitened: Array  # That of the rows of X S that is its Sᵀx.
    ratios: Array


class PendingRows(NamedTuple):
    """Rows X that are added one by one to a P, which is left alone until the last of them."""

    covariance: Array  # X P Xᵀ, with the P that the rows so far would give.
    directions: Array
    whitened: Array

    @classmethod
    def of(cls, covariance: Array) -> "PendingRows":
        identity = jnp.eye(len(covariance), dtype=covariance.dtype)
        return varying_like(covariance, cls(covariance, identity, identity))

    def add(self, k: Array, w: Array, reach: int) -> tuple["PendingRows", Turn]:
        """Add row k with the precision w."""
        shared = self.covariance[k]
        turn = Turn(self.directions[k], self.whitened[k], gain_ratio(w, shared[k], reach))
        gains = w * turn.ratios * shared
        return PendingRows(
            self.covariance - jnp.outer(gains, shared),
            self.directions - jnp.outer(gains, turn.directions),
            self.whitened + jnp.outer(_potter_step(w, turn.ratios) * shared, turn.whitened),
        ), turn


def _turns(covariance: Array, w: Array, r: Array, reach: int) -> tuple[Turn, Array]:
    """Add rows that are all linearised at once, one after the other.

    It gives each row's `Turn`, and θ's change as a combination of the rows of X P.
    """

    def add(
        carry: tuple[PendingRows, Array], k: Array
    ) -> tuple[tuple[PendingRows, Array], tuple[Turn, Array]]:
        block, residuals = carry
        new, turn = block.add(k, w[k], reach)
        move = residuals[k] * turn.ratios
        return (new, residuals - w * block.covariance[k] * move), (turn, turn.directions * move)

    first = varying_like((covariance, w, r), (PendingRows.of(covariance), r))
    turns, moves = lax.scan(add, first, jnp.arange(len(w)))[1]
    return turns, moves.sum(0)


def _outer_products(left: Array, right: Array, factors: Array) -> Array:
    """The sum of the outer products of two matrices' rows, each times its factor.

    Written out, it is added in place, unlike a product of matrices.
    """
    terms = (jnp.outer(a, b) * c for a, b, c in zip(left, right, factors, strict=True))
    return functools.reduce(jnp.add, terms)


def _block_update(seen: RowProjections, w: Array, r: Array) -> tuple[Turn, Array, Array]:
    block, move = _turns(seen.covariance, w, r, Dense.reach)
    directions = block.directions @ seen.image
    return block, move, _outer_products(directions, directions, -w * block.ratios)


@precise_jvp
def _changes(seen: RowProjections, w: Array, r: Array) -> tuple[Array, Array]:
    """What several rows add to a P that is kept as a matrix, and to θ."""
    _, move, change = _block_update(seen, w, r)
    return change, move @ seen.image


@_changes.defjvp
def _changes_derivative(primals: Any, tangents: Any) -> Any:
    """With N = (I + W S)⁻¹ and U = X P, they are -Uᵀ N W U and Uᵀ N r. So no loop is needed."""
    ((U, S), w, _), ((dU, dS), dw, dr) = primals, tangents
    block, move, change = _block_update(*primals)
    M = (block.directions.T * (w * block.ratios)[None]) @ block.directions  # N W
    N = jnp.eye(len(w), dtype=w.dtype) - M @ S
    dM = (N * dw[None]) @ N.T - M @ dS @ M
    dmove = N @ (dr - dw * (S @ move) - w * (dS @ move))
    half = M @ dU + dM @ U / 2
    return (change, move @ U), (-(U.T @ half + half.T @ U), dmove @ U + move @ dU)


class Form:
    """A way to store a covariance P. `matrix` and `variances` allow leading axes."""

    # The form's range: an update may divide a variance by up to eps^-reach. Beyond that, the
    # subtraction cancels all of its digits.
    reach: ClassVar[int] = 2

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `variances`. Every form's first array has it, or one more axis."""
        shape = jax.tree.leaves(self)[0].shape
        return shape[:-1] if isinstance(self, Dense | SquareRoot) else shape

    @property
    def matrix(self) -> Array:
        raise NotImplementedError

    @property
    def variances(self) -> Array:
        raise NotImplementedError

    def add_precision(self, x: Array, w: Array) -> tuple[Self, Callable[[Array], Array]]:
        """The P whose inverse is larger by w x xᵀ, and its gain: the function r ↦ P x r.

        If `x` is a matrix, each row is added with its own w, and the gain sums over the rows.
        If `x` is one row and r is a vector, the gain has a row for each of its entries.
        """
        if x.ndim == 2:
            return self._add_rows(x, w)
        along = self.project(x)
        ratio = gain_ratio(w, along.variance, self.reach)
        return self.shrink(along, w, ratio), lambda r: times_each(r * ratio, along.direction)

    def _add_rows(self, X: Array, w: Array) -> tuple[Self, Callable[[Array], Array]]:
        def add(P: Self, row: tuple[Array, Array]) -> tuple[Self, Array]:
            P, gain = P.add_precision(*row)
            return P, gain(jnp.ones_like(row[1]))

        P, gains = lax.scan(add, varying_like((X, w), self), (X, w))

        def move(moved: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            # The rows before this one have moved its logit, and so its residual.
            x, w, r, gain = row
            return moved + gain * (r - w * (x @ moved)), None

        return P, lambda r: lax.scan(move, jnp.zeros_like(X[0]), (X, w, r, gains))[0]

    def seen_along(self, times: Callable[[Array], Array]) -> RowProjections:
        """Apply P to the rows of a matrix X, given as the function `times(M) = X M`.

        So X may have structure, and need not be built.
        """
        raise NotImplementedError

    def add_block(self, seen: RowProjections, w: Array, r: Array) -> tuple[Self, Array]:
        """Add the rows that were `seen` to the precision, writing P only once.

        It gives the new P and its gain at r, as `add_precision` would.
        """
        raise NotImplementedError

    def project(self, x: Array) -> Projection:
        raise NotImplementedError

    def shrink(self, along: Projection, w: Array, ratio: Array) -> Self:
        """Add w x xᵀ to the precision. `ratio` is 1 / (1 + w xᵀPx)."""
        raise NotImplementedError

    def stretch(self, factors: Array) -> Self:
        """D P D, for the diagonal matrix D of `factors`."""
        raise NotImplementedError

    def widen(self, noise: Array, gate: Array | None = None) -> Self:
        """P + Q, for a scalar, a diagonal or a matrix Q. With a gate γ in [0, 1], γ²P + Q."""
        raise NotImplementedError

    def extended_by(self, larger: Self) -> Self:
        """Extend P by independent further variables, whose covariance is taken from `larger`."""
        raise ValueError('only the "covariance" and "square_root" forms can take more features')

    def root_times(self, normals: Array) -> Array:
        """A square root of P times a vector. Of standard normal numbers, it is from N(0, P)."""
        raise NotImplementedError

    def sample(self, key: Array, count: int) -> Array:
        """Draw `count` rows from N(0, P)."""
        variances = self.variances
        normals = jax.random.normal(key, (count, len(variances)), variances.dtype)
        return jax.vmap(self.root_times)(normals)


@node
class Dense(Form):
    """P itself, updated by the Sherman-Morrison formula."""

    entries: Sum

    reach = 1

    @property
    def matrix(self) -> Array:
        # The compiler may round the two triangles differently in their last bit.
        return symmetric(self.entries.value)

    @property
    def variances(self) -> Array:
        return diagonal(self.entries.value)

    def project(self, x: Array) -> Projection:
        direction = times_symmetric(x, self.entries.value)
        return Projection(x, direction, x @ direction)

    def shrink(self, along: Projection, w: Array, ratio: Array) -> "Dense":
        # Multiplying by the scalar after the outer product keeps the change exactly symmetric.
        return Dense(self.entries.add(jnp.outer(along.direction, along.direction) * (-w * ratio)))

    def seen_along(self, times: Callable[[Array], Array]) -> RowProjections:
        image = times(self.entries.value)
        return RowProjections(image, times(image.T))

    def add_block(self, seen: RowProjections, w: Array, r: Array) -> tuple["Dense", Array]:
        change, move = _changes(seen, w, r)
        return Dense(self.entries.add(change)), move

    def seen_by_outputs(self, x: Array) -> RowProjections:
        """Apply P to the rows of I ⊗ x, which give a row's logits from θ flattened."""
        image = times_blocks(x, self.entries.value)
        return RowProjections(image, (image.reshape(-1, len(x)) @ x).reshape(len(image), -1))

    def extended_by(self, larger: "Dense") -> "Dense":
        return Dense(self.entries.laid_over(larger.entries))

    def stretch(self, factors: Array) -> "Dense":
        return Dense(self.entries.scale(jnp.outer(factors, factors)))

    def widen(self, noise: Array, gate: Array | None = None) -> "Dense":
        kept = self.entries if gate is None else self.entries.scale(gate**2)
        return Dense(kept.add(as_matrix(noise, len(kept.value))))

    def root_times(self, normals: Array) -> Array:
        return cholesky_times(self.matrix, normals)


@node
class SquareRoot(Form):
    """A factor S of P = S Sᵀ, updated by Potter's formula. It has twice the range of `Dense`."""

    root: Sum

    @property
    def matrix(self) -> Array:
        S = self.root.value
        return symmetric(jnp.matmul(S, jnp.swapaxes(S, -1, -2), precision="highest"))

    @property
    def variances(self) -> Array:
        return (self.root.value**2).sum(-1)

    def project(self, x: Array) -> Projection:
        whitened = x @ self.root.value
        return Projection(x, self.root.value @ whitened, whitened @ whitened, whitened)

    def shrink(self, along: Projection, w: Array, ratio: Array) -> "SquareRoot":
        assert along.whitened is not None
        step = along.direction * _potter_step(w, ratio)
        return SquareRoot(self.root.add(jnp.outer(step, along.whitened)))

    def seen_along(self, times: Callable[[Array], Array]) -> RowProjections:
        image = times(self.root.value)
        return RowProjections(image, image @ image.T)

    def add_block(self, seen: RowProjections, w: Array, r: Array) -> tuple["SquareRoot", Array]:
        # Squared anew: a combination of covariances can round to a variance below 0.
        block, move = _turns(seen.image @ seen.image.T, w, r, self.reach)
        directions = seen.image @ self.root.value.T
        change = _outer_products(
            block.directions @ directions,
            block.whitened @ seen.image,
            _potter_step(w, block.ratios),
        )
        return SquareRoot(self.root.add(change)), move @ directions

    def change_by(self, image: Array, turns: Turn, w: Array) -> tuple[Array, Array]:
        """What many rows, whose X S is `image`, add to S. Also each one's P x at its turn."""
        directions = (turns.directions @ image) @ self.root.value.T
        steps = directions * _potter_step(w, turns.ratios)[:, None]
        return steps.T @ (turns.whitened @ image), directions

    def stretch(self, factors: Array) -> "SquareRoot":
        return SquareRoot(self.root.scale(factors[:, None]))

    def widen(self, noise: Array, gate: Array | None = None) -> "SquareRoot":
        """The root of γ²P + Q, by a QR decomposition, which costs O(d³)."""
        S = self.root.value if gate is None else self.root.value * gate
        root = root_of_sum(S, noise if noise.ndim == 2 else as_diagonal(noise, len(S)))
        return SquareRoot(Sum.of(root, compensated=self.root.error is not None))

    def extended_by(self, larger: "SquareRoot") -> "SquareRoot":
        return SquareRoot(self.root.laid_over(larger.root))

    def root_times(self, normals: Array) -> Array:
        return self.root.value @ normals


@node
class Diagonal(Form):
    """The diagonal of the precision; the rest of each update is dropped."""

    precision: Sum

    @property
    def matrix(self) -> Array:
        return jnp.vectorize(jnp.diag, signature="(d)->(d,d)")(self.variances)

    @property
    def variances(self) -> Array:
        return 1 / self.precision.value

    def project(self, x: Array) -> Projection:
        direction = x * self.variances
        return Projection(x, direction, x @ direction)

    def shrink(self, along: Projection, w: Array, ratio: Array) -> "Diagonal":
        return Diagonal(self.precision.add(w * along.x**2))

    def stretch(self, factors: Array) -> "Diagonal":
        return Diagonal(self.precision.scale(factors**-2))

    def kept_share(self, noise: Array, gate: Array | None) -> Array:
        """The factor by which `widen` multiplies each precision."""
        return 1 / ((1 if gate is None else gate**2) + noise * self.precision.value)

    def widen(self, noise: Array, gate: Array | None = None) -> "Diagonal":
        return Diagonal(self.precision.scale(self.kept_share(noise, gate)))

    def root_times(self, normals: Array) -> Array:
        return jnp.sqrt(self.variances) * normals


@node
class LowRank(Form):
    """The precision diag(u) + WᵀW, where W has `rank` rows (LoFi, Chang et al. 2023).

    An update appends a row to W, drops W's weakest direction, and adds its squares to u.
    """

    base: Diagonal
    rows: Array

    reach = 1

    def _correction(self) -> Array:
        """C such that P = diag(1/u) - CᵀC, by the Woodbury identity."""
        return self._whiten(self.base.variances, self.rows * self.base.variances[..., None, :])

    def _gram_root(self, weights: Array) -> Array:
        """The Cholesky factor of I + W diag(weights) Wᵀ."""
        W = self.rows
        gram = jnp.einsum("...ad,...bd->...ab", W * weights[..., None, :], W, precision="highest")
        return jnp.linalg.cholesky(
            gram + jnp.broadcast_to(jnp.eye(W.shape[-2], dtype=W.dtype), gram.shape)
        )

    def _whiten(self, weights: Array, rows: Array) -> Array:
        return jax.scipy.linalg.solve_triangular(self._gram_root(weights), rows, lower=True)

    @property
    def matrix(self) -> Array:
        C = self._correction()
        return self.base.matrix - jnp.einsum("...ai,...aj->...ij", C, C, precision="highest")

    @property
    def variances(self) -> Array:
        return self.base.variances - (self._correction() ** 2).sum(-2)

    def project(self, x: Array) -> Projection:
        scale = self.base.variances
        inner = jax.scipy.linalg.cho_solve((self._gram_root(scale), True), self.rows @ (scale * x))
        direction = scale * (x - inner @ self.rows)
        return Projection(x, direction, x @ direction)

    def shrink(self, along: Projection, w: Array, ratio: Array) -> "LowRank":
        rows = jnp.concatenate([self.rows, safe_sqrt(w) * along.x[None]])
        gram = rows @ rows.T
        # Rows that are still 0 would share the eigenvalue 0, where `eigh` has no derivative. So
        # each gets its own negative one, which also makes them the first to be dropped.
        order = jnp.arange(1, len(rows) + 1, dtype=w.dtype) * (1 + jnp.trace(gram))
        gram = gram - jnp.diag(jnp.where(diagonal(gram) == 0, order, 0))
        weakest = jnp.linalg.eigh(gram)[1][:, 0]
        # A reflection moves the weakest direction into the last row.
        mirror = weakest.at[-1].add(jnp.where(weakest[-1] < 0, -1, 1).astype(w.dtype))
        rows = rows - jnp.outer(mirror, mirror @ rows) * (2 / (mirror @ mirror))
        return LowRank(Diagonal(self.base.precision.add(rows[-1] ** 2)), rows[:-1])

    def stretch(self, factors: Array) -> "LowRank":
        """D P D, for the diagonal matrix D of `factors`.

        u stops fading at sqrt(eps) of WᵀW's diagonal: below that, Woodbury's identity cancels.
        """
        u, rows = self.base.precision.value, self.rows / factors[None]
        floor = jnp.minimum(u, jnp.finfo(u.dtype).eps ** 0.5 * (rows**2).sum(0))
        held = u / factors**2 < floor
        return LowRank(
            self.base.stretch(jnp.where(held, jnp.sqrt(u / jnp.where(held, floor, u)), factors)),
            rows,
        )

    def widen(self, noise: Array, gate: Array | None = None) -> "LowRank":
        kept = self.base.kept_share(noise, gate)
        rows = self._whiten(noise * kept, self.rows * kept[None])
        return LowRank(self.base.widen(noise, gate), rows if gate is None else rows * gate)

    def sample(self, key: Array, count: int) -> Array:
        """Draw `count` rows from N(0, P), as P times draws from N(0, P⁻¹)."""
        first, second = jax.random.split(key)
        draws = self.base.sample(first, count) * self.base.precision.value[None]
        draws += jax.random.normal(second, (count, len(self.rows)), draws.dtype) @ self.rows
        return jax.vmap(lambda x: self.project(x).direction)(draws)


# The forms that keep all of P, and those that approximate its inverse.
EXACT_FORMS, _APPROXIMATE_FORMS = ("covariance", "square_root"), ("diagonal", "low_rank")


def checked_rank(form: str, rank: int | None, *others: str) -> int | None:
    """Raise unless there is such a form, or it is one of the `others`, and it takes this rank."""
    checks.choice("form", form, EXACT_FORMS + _APPROXIMATE_FORMS + others)
    if (form == "low_rank") != (rank is not None):
        raise ValueError('rank= and form="low_rank" go together')
    return None if rank is None else checks.count("rank", rank)


def check_form_holds(form: str, **variances: object) -> None:
    if form in _APPROXIMATE_FORMS and 2 in (getattr(a, "ndim", 0) for a in variances.values()):
        raise ValueError(f'form="{form}" needs a scalar or a diagonal {" and ".join(variances)}')


def check_size(name: str, value: Array, size: int) -> None:
    if value.shape not in ((), (size,), (size, size)):
        raise ValueError(f"{name} has shape {value.shape}, but there are {size} parameters")


def make_form(name: str, variance: Array, dim: int, rank: int | None, compensated: bool) -> Form:
    """The form called `name` of a scalar, diagonal or full `variance`."""
    if name == "covariance":
        return Dense(Sum.of(as_matrix(variance, dim), compensated=compensated))
    if name == "square_root":
        root = cholesky(variance) if variance.ndim == 2 else deviations(variance)
        return SquareRoot(Sum.of(as_matrix(root, dim), compensated=compensated))
    base = Diagonal(Sum.of(1 / as_diagonal(variance, dim), compensated=compensated))
    if rank is None:
        return base
    return LowRank(base, jnp.zeros((min(rank, dim), dim), variance.dtype))
