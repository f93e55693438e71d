"""Which GPU a program is for, and so what can compile a kernel for it."""

import re
from typing import Literal

import jax

from ekf_jax.executor.parallel import hardware

# What compiles a kernel. The interpreter runs it anywhere, slowly, and is only for tests.
BackEnd = Literal["Mosaic GPU", "Triton", "interpreter"]
# An abstract mesh has only the name of its GPU. These are of capability 9 and later, and of 8.
_NAMES: dict[BackEnd, str] = {
    "Mosaic GPU": r"NVIDIA (H100|H200|H800|GH200|G?B200|G?B300|RTX PRO \d+|GeForce RTX 50\d0)\b",
    "Triton": r"NVIDIA (A10G?|A30|A40|A100|A800|L4|L40S?|GeForce RTX [34]0\d0)\b",
}


def _back_end_of(device: jax.Device) -> BackEnd | None:
    """The back end for a device, by its compute capability.

    Below capability 9, Mosaic GPU aborts the process. AMD's GPUs name theirs like "gfx942".
    """
    major = str(getattr(device, "compute_capability", "")).partition(".")[0]
    if not major.isdigit() or int(major) < 8:
        return None
    return "Triton" if int(major) == 8 else "Mosaic GPU"


def device_for(back_end: BackEnd) -> jax.Device | None:
    """A device of this host that can run the back end's kernels.

    A GPU that is only described is none.
    """
    devices = hardware.local_devices()
    if back_end == "interpreter":
        return devices[0]
    return next((d for d in devices if d.platform == "gpu" and _back_end_of(d) == back_end), None)


def back_end(*, local: bool = True) -> BackEnd | None:
    """The back end for the abstract mesh's GPU, or else for all the `local` devices, if any."""
    devices = hardware.local_devices() if local else ()
    if (named := jax.sharding.get_abstract_mesh().abstract_device) is not None:
        devices = tuple(device for device in devices if device.device_kind == named.device_kind)
        if not devices:
            fitting = (
                candidate
                for candidate, names in _NAMES.items()
                if re.match(names, named.device_kind)
            )
            return next(fitting, None)
    found = {*map(_back_end_of, devices)}
    return found.pop() if len(found) == 1 else None
