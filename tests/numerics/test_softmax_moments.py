"""The softmax's moments against sampling, and a block's update against the information form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

from ekf_jax.numerics.arithmetic import Sum
from ekf_jax.numerics.covariance import make_form
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.softmax_moments import gap_variances, log_chances, matched_class_terms
from tests.support import close

terms_of = jax.jit(matched_class_terms)


def logits(seed, spread):
    rng = np.random.default_rng(seed)
    mean, root = rng.normal(size=4) * spread, rng.normal(size=(4, 4)) * spread / 2
    return mean, root @ root.T, mean + rng.normal(size=(200_000, 4)) @ root.T


def curvature(terms):
    return np.einsum("k,ki,kj->ij", terms.w, terms.directions, terms.directions)


@pytest.mark.parametrize(("spread", "error"), [(0.01, 1e-4), (1, 0.06), (10, 0.15)])
@pytest.mark.parametrize("seed", range(3))
def test_against_sampling(seed, spread, error):
    mean, covariance, draws = logits(seed, spread)
    chances, gaps = softmax(draws, 1), gap_variances(covariance)
    assert abs(np.exp(log_chances(mean, gaps)) - chances.mean(0)).max() < error
    label = chances.mean(0).argsort()[-2]
    terms = terms_of(mean, gaps, np.eye(4)[label], None)
    after = np.linalg.inv(np.linalg.inv(covariance) + curvature(terms))
    moved = mean + after @ (terms.r @ terms.directions)
    missed = moved - np.average(draws, 0, chances[:, label])
    assert (abs(missed) < 0.3 * np.diag(covariance) ** 0.5).all()
    ratios = np.diag(after) / np.diag(np.cov(draws.T, aweights=chances[:, label]))
    assert (abs(np.log(ratios)) < 0.35).all()


def test_without_doubt_it_is_newtons_step():
    mean, target = logits(0, 1)[0], np.eye(4)[1]
    terms, p = terms_of(mean, np.zeros((4, 4)), target, None), softmax(mean)
    close(terms.r @ terms.directions, target - p, 1e-4)
    close(curvature(terms), np.diag(p) - np.outer(p, p), 1e-4)


@pytest.mark.parametrize("classes", [4, 13])
def test_over_the_rows_the_waves_add_up_to_the_rivals_curvature(classes):
    row = np.cos(np.arange(classes)), 1 - np.eye(classes), np.eye(classes)[2]
    turns = jax.jit(jax.vmap(lambda turn: matched_class_terms(*row, turn)))(np.arange(500.0))
    mean = np.einsum("tk,tki,tkj->ij", turns.w, turns.directions, turns.directions) / 500
    assert turns.w.shape[1] < classes
    close(mean, curvature(terms_of(*row, None)), 1e-3)


@pytest.mark.parametrize("form", ["covariance", "square_root"])
def test_a_block_against_the_information_form(form):
    rng = np.random.default_rng(0)
    root, X, theta = rng.normal(size=(5, 5)), rng.normal(size=(4, 5)), rng.normal(size=5)
    P, w, r = root @ root.T + np.eye(5), np.array([2, 0, -0.01, 30]), rng.normal(size=4)
    belief = Gaussian(Sum(theta), make_form(form, P, 5, None, False))
    new = belief.absorb_block(belief.form.seen_along(lambda matrix: X @ matrix), jnp.array(w), r)
    after = np.linalg.inv(np.linalg.inv(P) + X.T * w @ X)
    close((new.theta, new.covariance), (theta + after @ X.T @ r, after))
