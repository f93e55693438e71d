"""Runs a kernel's PTX, the assembly language of NVIDIA's GPUs, in NumPy.

All threads move together, and those that are furthest behind go first. It covers only what our
kernels use: a thread that reaches any other instruction raises `NotImplementedError`. It also
raises at memory that is not the kernel's to read or to write, and if a result is left unwritten.
"""

import functools
import re
from typing import NamedTuple

import numpy as np

from tests.gpu.instructions import PREDICATE, TYPES, U32, meaning

ADDRESS = TYPES["u64"]
WARP = 32
# Free bytes around each array. An index that is off by a row or two lands there.
GAP = 2**14
# The threads share no memory, so waiting for one another changes nothing.
BARRIERS = ("bar.sync", "fence.mbarrier_init.release.cluster")


class Statement(NamedTuple):
    """`guard` names the predicate on which it depends, if any."""

    guard: str | None
    instruction: str
    operands: list[str]


class Kernel:
    """The entry of a PTX module whose name starts with `name`."""

    def __init__(self, ptx, name):
        ptx = re.sub(r"//.*|^\s*\.loc\s.*", "", ptx, flags=re.MULTILINE)
        head, body = re.search(rf"\.entry {name}(.*?)^\{{(.*?)^\}}", ptx, re.S | re.M).groups()
        self.parameters = re.findall(r"\.param .* (\w+)", head)
        self.threads = int(re.search(r"\.(?:req|max)ntid (\d+)", head)[1])
        tables = re.findall(r"^\.global \.align \d+ \.b8 (\w+)\[(\d+)\] = \{(.*?)\}", ptx, re.M)
        self.constants = {
            name: bytes(map(int, values.split(","))).ljust(int(size), b"\0")
            for name, size, values in tables
        }
        self.local_arrays = re.findall(r"\.local .*?(\w+)\[", body)
        self.statements, self.labels = [], {}
        for text in body.split(";")[:-1]:
            before, guard, instruction, operands = re.fullmatch(
                r"((?:[\s{}]|\$\w+:)*)(?:@(\S+)\s+)?(\S+)\s*(.*)", text, re.S
            ).groups()
            self.labels |= dict.fromkeys(re.findall(r"\$\w+", before), len(self.statements))
            if not instruction.startswith("."):
                operands = re.findall(r"\{.*?\}|\[.*?\]|[^,]+", re.sub(r"\s", "", operands))
                self.statements.append(Statement(guard, instruction, operands))

    def launch(self, blocks, inputs, result_sizes, order):
        """The bytes of the results. `order` has each parameter's place among inputs and results."""
        memory = Memory()
        arrays = [*map(memory.add, inputs), *map(memory.add_result, result_sizes)]
        symbols = dict(zip(self.parameters, (arrays[place] for place in order), strict=True))
        symbols |= {name: memory.add(values) for name, values in self.constants.items()}
        symbols |= dict.fromkeys(self.local_arrays, 0)  # They have a name here, but no memory.
        with np.errstate(all="ignore"):
            Threads(self, blocks, memory, symbols).run()
        return [*map(memory.result, arrays[len(inputs) :], result_sizes)]


class Memory:
    def __init__(self):
        self.bytes = np.zeros(GAP, np.uint8)
        self.is_readable, self.is_writable = np.zeros((2, GAP), bool)

    def add(self, values, is_result=False):
        """Gives its address."""
        address, values = len(self.bytes), np.frombuffer(bytes(values), np.uint8)
        is_inside = np.arange(len(values) + GAP + -len(values) % 256) < len(values)
        self.bytes = np.append(self.bytes, np.pad(values, (0, (~is_inside).sum())))
        self.is_readable = np.append(self.is_readable, is_inside & (not is_result))
        self.is_writable = np.append(self.is_writable, is_inside & is_result)
        return address

    def add_result(self, size):
        return self.add(bytes(size), is_result=True)

    def result(self, address, size):
        if not self.is_readable[address : address + size].all():
            raise MemoryError("a part of a result was never written")
        return self.bytes[address : address + size]

    def _places(self, addresses, size, allowed, verb):
        places = addresses.astype(int)[:, None] + np.arange(size)
        if (addresses % size).any() or not allowed.take(places, mode="clip").all():
            raise MemoryError(f"a thread {verb} out of bounds, or out of alignment")
        return places

    def load(self, addresses, dtype, count):
        places = self._places(addresses, count * dtype.itemsize, self.is_readable, "reads")
        return self.bytes[places].view(dtype).T

    def store(self, addresses, values):
        places = self._places(addresses, values.itemsize, self.is_writable, "writes")
        self.bytes[places] = values[:, None].view(np.uint8)
        self.is_readable[places] = True


@functools.cache
def _literal(text):
    """Its bits; None if it is no number."""
    if re.fullmatch(r"0[fd][0-9A-F]+", text):
        return int(text[2:], 16)
    return int(text.rstrip("U"), 0) % 2**64 if re.match(r"-?\d", text) else None


_meaning = functools.cache(meaning)


class Threads:
    """A register is an array of 64 bits for each thread, whatever its type."""

    def __init__(self, kernel, blocks, memory, symbols):
        self.kernel, self.memory, self.count = kernel, memory, blocks * kernel.threads
        block, thread = np.divmod(np.arange(self.count, dtype=ADDRESS), kernel.threads)
        self.registers = {name: np.full(self.count, at, ADDRESS) for name, at in symbols.items()}
        self.registers |= {"%ctaid.x": block, "%tid.x": thread}
        self.active = np.ones(self.count, bool)

    def read(self, operand, dtype):
        if operand.startswith("!"):
            return ~self.read(operand[1:], dtype)
        if operand.startswith("{"):  # One register, or two halves.
            low, *high = operand[1:-1].split(",")
            halves = [self.read(half, U32) for half in (low, *high)]
            return np.stack(halves, 1).view(dtype)[:, 0] if high else self.read(low, dtype)
        if (bits := _literal(operand)) is not None:
            bits = np.full(self.count, bits, ADDRESS)
        else:
            bits = self.registers[operand]
        return bits != 0 if dtype == PREDICATE else bits.astype(f"u{dtype.itemsize}").view(dtype)

    def write(self, operand, values):
        names = operand.strip("{}").split(",")
        if len(names) == 2:
            parts = values[:, None].view(U32).T
        else:
            parts = [values.view(f"u{values.itemsize}") if values.dtype.kind == "f" else values]
        for name, part in zip(names, parts, strict=True):
            earlier = self.registers.get(name, 0)
            self.registers[name] = np.where(self.active, part.astype(ADDRESS), earlier)

    def addresses(self, operand):
        base, _, offset = operand[1:-1].partition("+")
        return (self.read(base, ADDRESS) + self.read(offset or "0", ADDRESS))[self.active]

    def run(self):
        statements, places = self.kernel.statements, np.zeros(self.count, int)
        while (place := places.min()) < len(statements):
            guard, instruction, operands = statements[place]
            self.active = places == place
            places += self.active
            if guard is not None:
                self.active &= self.read(guard, PREDICATE)
            if instruction in ("bra", "bra.uni"):
                places[self.active] = self.kernel.labels[operands[0]]
            elif instruction == "ret":
                places[self.active] = len(statements)
            elif instruction not in BARRIERS:
                self.execute(instruction, *operands)

    def execute(self, instruction, target, *sources):
        match instruction.split("."):
            case ["ld", "param" | "param::entry", "b64"]:
                self.write(target, self.read(sources[0][1:-1], ADDRESS))
            case ["ld", "global", *options, kind] if {*options} <= {"nc", "v2"} and kind in TYPES:
                names = target.strip("{}").split(",")
                loaded = np.zeros((len(names), self.count), TYPES[kind])
                addresses = self.addresses(sources[0])
                loaded[:, self.active] = self.memory.load(addresses, TYPES[kind], len(names))
                for name, values in zip(names, loaded, strict=True):
                    self.write(name, values)
            case ["st", "global", kind] if kind in TYPES:
                values = self.read(sources[0], TYPES[kind])[self.active]
                self.memory.store(self.addresses(target), values)
            case ["elect", "sync"]:
                lane, is_elected = target.split("|")
                self.write(lane, np.zeros(self.count, U32))
                self.write(is_elected, np.arange(self.count) % WARP == 0)
            case ["shfl", "sync", "idx", "b32"] if sources[1:] == ("0", "31", "-1"):
                self.write(target, self.read(sources[0], U32)[::WARP].repeat(WARP))
            case _:
                function, dtypes, result = _meaning(instruction)
                self.write(target, function(*map(self.read, sources, dtypes)).astype(result))
