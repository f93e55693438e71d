"""Learners that are built around other learners, or around a user's three methods."""
