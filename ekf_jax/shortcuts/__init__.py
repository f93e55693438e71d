"""Two quicker ways through a filter's rows: blocks of rows, and a derivative in closed form.

A learner offers them through a `rule.BlockRule`, and the executor decides whether to take one.
`gains.py` has the notation that `blocks.py` and `closed_form.py` share.
"""
