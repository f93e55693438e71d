"""The strategies for a CPU: "lanes", "serial" and "sparse". `choice.py` says when each pays.

`tiles.py` has the loops of the first two. They rely on experimental hints to XLA, in `hints.py`.
"""
