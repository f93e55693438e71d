"""Parameter-free online logistic regression in JAX.

`__init__.pyi` lists the public names. Each is imported on its first use: JAX takes a second to
import, and until it has, the command must be able to catch Ctrl-C.
"""

import lazy_loader as _lazy_loader

from ekf_jax import _moved

_moved.install()

__getattr__, __dir__, _names = _lazy_loader.attach_stub(__name__, __file__)
# `import *` needs neither Matplotlib nor the homes of `Options` and `Path`.
__all__ = [name for name in _names if name not in ("drivers", "executor", "plots")]
