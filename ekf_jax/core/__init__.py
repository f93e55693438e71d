"""Losses, linear algebra and other numerics. Nothing here knows about learners."""
