"""The registers, spills and instructions of a kernel, by NVIDIA's own assembler."""

import importlib.util
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple


class MachineCode(NamedTuple):
    """The machine code of one thread.

    A spill is an instruction that loads or stores a value for which no register is left.
    """

    registers: int
    spills: int
    instructions: int


def _run(tool: str, *arguments: object) -> str:
    """A tool from NVIDIA's wheels, or else from the search path."""
    wheels = importlib.util.find_spec("nvidia")
    folders = [f"{root}/cu13/bin" for root in (wheels and wheels.submodule_search_locations) or ()]
    if (path := shutil.which(tool, path=os.pathsep.join([*folders, *os.get_exec_path()]))) is None:
        raise FileNotFoundError(f'{tool} is missing: pip install ".[gpu-compiler]"')
    done = subprocess.run([path, *map(str, arguments)], check=True, capture_output=True, text=True)
    return done.stdout + done.stderr


def of_kernel(ptx: str) -> MachineCode:
    entry, target = (
        re.findall(pattern, ptx)[0] for pattern in (r"\.entry (take_steps\w*)", r"\.target (\w+)")
    )
    with tempfile.TemporaryDirectory() as folder:
        source, binary = Path(folder, "kernel.ptx"), Path(folder, "kernel.cubin")
        source.write_text(ptx, "utf-8")
        log = _run("ptxas", "-v", "-arch", target, "-e", entry, "-o", binary, source)
        loop = _longest_loop(_run("nvdisasm", "--print-code", binary))
    spills = sum(bool(re.search(r"\b(LDL|STL)\b", line)) for line in loop)
    return MachineCode(int(re.findall(r"Used (\d+) registers", log)[0]), spills, len(loop))


def _longest_loop(listing: str) -> list[str]:
    """The most instructions between a label and a jump back to it."""
    instructions: list[str] = []
    labels: dict[str, int] = {}
    loops = []
    for line in listing.splitlines():
        if label := re.match(r"(\.L\w+):", line):
            labels[label[1]] = len(instructions)
        elif re.match(r"\s+/\*[0-9a-f]+\*/.*;", line):
            instructions.append(line)
            if (jump := re.search(r"\bBRA\b.*\((\.L\w+)\)", line)) and jump[1] in labels:
                loops.append(instructions[labels[jump[1]] :])
    return max(loops, key=len)
