"""The exact Bayesian mixture in a study: its total loss on a trial's rows, at each checkpoint."""

import math

from jax import Array
from jax.typing import DTypeLike

from ekf_jax.core.pytree import cast
from ekf_jax.core.varying import varying_like
from ekf_jax.drivers.study.comparators import at_checkpoints
from ekf_jax.drivers.study.metrics import parts_at_a_checkpoint
from ekf_jax.drivers.study.trial import Setup, seed_for_bayes
from ekf_jax.learners.baselines.bayes import Bayes
from ekf_jax.learners.prior import Prior
from ekf_jax.numerics.evidence import BATCH
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.history import History

# What `mixture_losses` gives at each checkpoint, beside the record and the metrics.
DTYPES = {"mixture": float, "trusted": bool, "standard_error": float, "effective_draws": float}
# Most checkpoints come early, and a batch of draws reads a whole block however few rows it holds.
_BLOCK = 64


def first_belief(bayes: Bayes, dim: int) -> Gaussian:
    """The prior, which is built as the posterior that `record=` is given."""
    return bayes.prior.gaussian((*bayes.family.shape, dim))


def scratch_bytes(bayes: Bayes, dim: int) -> int:
    """The bytes for one trial's draws and matrices, a little over, with 16 blocks read at once."""
    logits = math.prod(bayes.family.shape)
    return 8 * (BATCH * logits * (16 * _BLOCK + dim) + 4 * (logits * dim) ** 2)


def mixture_losses(
    setup: Setup, history: History, seed: Array, checkpoints: Array, truths: Array | None
) -> dict[str, Array]:
    """The mixture's total loss at each checkpoint, with its error, in JAX's default precision.

    `truths` has θ* at each checkpoint, if metrics may read it.
    """
    bayes = setup.bayes
    assert bayes is not None
    _, dim, _ = history.blocks.features.shape
    dtype: DTypeLike = history.blocks.features.dtype
    history, in_short_blocks = cast((history, history.in_blocks_of(_BLOCK)), float)

    def integrate(mode: Array, rows: Array) -> tuple[Array, dict[str, Array]]:
        found = bayes.evidence(history, in_short_blocks, rows, mode, seed_for_bayes(seed, rows))
        kept = {
            "mixture": found.loss,
            "trusted": found.trusted,
            "standard_error": found.standard_error,
            "effective_draws": found.effective_draws,
        }
        belief = cast(Prior(found.mean, found.covariance).gaussian(mode.shape), dtype)
        if setup.recorder is not None:
            kept |= setup.recorder(belief)
        if setup.metrics is not None:
            truth = None if truths is None else truths[(checkpoints == rows).argmax()]
            kept |= setup.metrics.of_a_checkpoint(parts_at_a_checkpoint(belief, truth, rows), dtype)
        return found.mode, kept

    return at_checkpoints(integrate, varying_like((bayes, history), bayes.centre(dim)), checkpoints)
