"""Fits a learner to a table. `ekf-jax fit` and the scikit-learn estimator share this code.

`trainer.py` takes the learner through batches of rows, and `batches.py` runs each batch.
`model.py` is what the command saves. `scores`, `effects`, `bends` and `cautions` describe the fit.
"""
