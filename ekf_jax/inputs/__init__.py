"""The rows that users pass: dense and sparse features, weights and times."""
