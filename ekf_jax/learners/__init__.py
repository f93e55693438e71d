"""Online learners: pure transitions of a state, behind one protocol."""
