"""The paths for a GPU, where a launch costs more than a small step's arithmetic.

`kernel.py` makes a study's whole loop one launch. `chunks.py` takes everything else.
"""
