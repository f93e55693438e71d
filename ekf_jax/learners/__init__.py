"""Online learners: pure transitions of a state, behind the contract in `contract.py`."""
