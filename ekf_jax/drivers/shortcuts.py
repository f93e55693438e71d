"""Which learners the executor can take through their rows in other ways than one by one."""

from jax.typing import DTypeLike

from ekf_jax.executor import Shortcuts
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.ekf import as_rank_one
from ekf_jax.learners.scale_mixture import Auto
from ekf_jax.numerics.pytree import cast


def shortcuts_of(learner: Learner, dim: int) -> Shortcuts | None:
    if as_rank_one(learner) is not None:
        return Shortcuts(dim, is_rank_one=True)
    return Shortcuts(dim, is_rank_one=False) if isinstance(learner, Auto) else None


def for_shortcuts(learner: Learner, dtype: DTypeLike) -> Learner:
    """A learner with the same steps, as `Shortcuts` describes it."""
    rank_one = as_rank_one(learner)
    return learner if rank_one is None else cast(rank_one, dtype)
