"""Which learners the executor can take through their rows in other ways than one by one."""

from jax.typing import DTypeLike

from ekf_jax.executor import Shortcuts
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.ekf import as_rank_one
from ekf_jax.learners.scale_mixture import Auto
from ekf_jax.numerics.pytree import cast


def shortcuts_of(learner: Learner, dim: int, dtype: DTypeLike) -> tuple[Learner, Shortcuts | None]:
    """A learner with the same steps, as `Shortcuts` describes it; and those, if it has any."""
    if (rank_one := as_rank_one(learner)) is not None:
        return cast(rank_one, dtype), Shortcuts(dim, is_rank_one=True)
    return learner, Shortcuts(dim, is_rank_one=False) if isinstance(learner, Auto) else None
