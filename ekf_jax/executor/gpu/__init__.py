"""The paths for a GPU, where a launch costs more than a small step's arithmetic.

`choice.py` says when each of the two applies.

`kernel.py` makes a study's whole loop one launch. It turns the step into `scalars`, finds what a
`thread` holds, and launches that through one of the `back_ends`. Before that, the
`function_check` tries on the device each of the `functions` that the thread uses. Afterwards, the
`trial_check` compares some trials with the plain path's.

`chunks.py` takes everything else. It makes a `graph` of the step, divides that into `stages`, and
takes a fixed number of steps at a time in `staged`.
"""
