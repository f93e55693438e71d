"""Online learners: pure transitions of a state.

`contract.py` says what a learner is. `composite.py` is the base of learners that hold other
learners, and derives their hooks by the list in `hooks.py`. The algorithms are in the subfolders.
"""
