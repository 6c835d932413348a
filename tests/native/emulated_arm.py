"""Makes the native path of any test run on an ARM Linux build, under qemu.

`.ci/other_machines.py` builds the libraries and loads this file as a plugin of pytest. Torch stays
on this processor. Each job is copied, with all that it points to, to `arm_runner.c` and back.
"""

import ctypes
import functools
import math
import struct
import subprocess
import zlib
from collections import Counter
from pathlib import Path

import pytest
import torch

from unfolded_ncjt.native import build, choice, threads
from unfolded_ncjt.native.jobs import Address

# The sysroot is that of Debian's cross compiler.
QEMU = ["qemu-aarch64", "-cpu", "cortex-a72", "-L", "/usr/aarch64-linux-gnu"]
ALIGNMENT = 64
GAP = b"\xff" * ALIGNMENT
"""Lies between the arrays. It reads as NaN, and must come back as it was."""
JOBS = {
    ("double", "ncjt_problem"),
    ("double", "ncjt_unroll"),
    ("double", "ncjt_advance"),
    ("double", "ncjt_new_streams"),
    ("single", "ncjt_problem"),
    ("single", "ncjt_unroll"),
}

owners = {}
"""The tensor or structure at each address that has been taken since the last job."""
calls = Counter()


def pointers_in(value, offset=0):
    """The offset and the target of each pointer in a structure."""
    if isinstance(value, ctypes.Structure):
        for name, kind in value._fields_:
            place = offset + getattr(type(value), name).offset
            if kind is Address:
                yield place, getattr(value, name)
            else:
                yield from pointers_in(getattr(value, name), place)
    elif isinstance(value, ctypes.Array) and value._type_ is Address:
        yield from ((offset + 8 * number, target) for number, target in enumerate(value))


def extent_of(owner):
    if isinstance(owner, torch.Tensor):
        return owner.untyped_storage().data_ptr(), owner.untyped_storage().nbytes()
    return ctypes.cast(ctypes.byref(owner), Address).value, ctypes.sizeof(owner)


class Image:
    """A team and all that it points to in one block, with pointers for a copy at `base`."""

    def __init__(self, team, base):
        self.base, self.contents, self.places, self.arrays = base, bytearray(), {}, []
        self.add(team)

    def add(self, owner):
        start, size = extent_of(owner)
        if start in self.places:
            return
        # An array is no better aligned than its original. The team has to come first.
        padding = (start - len(self.contents)) % ALIGNMENT if self.contents else 0
        place = self.places[start] = len(self.contents) + padding
        self.contents += GAP[:padding] + ctypes.string_at(start, size) + GAP
        if isinstance(owner, torch.Tensor):
            self.arrays.append((start, place, size))
        for kept in getattr(owner, "memory", ()):  # a model that was packed for an earlier job
            if isinstance(kept, torch.Tensor | ctypes.Structure | ctypes.Array):
                owners[kept.data_ptr() if torch.is_tensor(kept) else extent_of(kept)[0]] = kept
        for offset, target in pointers_in(owner):
            if target:
                self.add(owners[target])
                first, _ = extent_of(owners[target])
                moved = self.base + self.places[first] + target - first
                struct.pack_into("Q", self.contents, place + offset, moved)

    def copy_back(self, answer, team):
        team.out_of_memory = type(team).from_buffer_copy(answer).out_of_memory
        self.contents[: ctypes.sizeof(team)] = answer[: ctypes.sizeof(team)]
        for start, place, size in self.arrays:
            if (new := answer[place : place + size]) != self.contents[place : place + size]:
                ctypes.memmove(start, new, size)
                self.contents[place : place + size] = new
        assert answer == self.contents, "the library wrote outside its arrays"


class EmulatedLibrary:
    """Takes the place of the `ctypes.CDLL` of one precision."""

    def __init__(self, folder, precision):
        self.precision, self.process = precision, None
        self.command = [*QEMU, folder / "runner", folder / precision / "library.so"]

    def __getattr__(self, name):
        return functools.partial(self.call, name)

    def call(self, name, reference, count=1):
        if self.process is None:
            self.process = subprocess.Popen(
                self.command, stdin=subprocess.PIPE, stdout=subprocess.PIPE
            )
            (self.base,) = struct.unpack("Q", self.read(8))
        image = Image(reference._obj, self.base)
        request = struct.pack("32sQQ", name.encode(), count, len(image.contents))
        self.process.stdin.write(request + image.contents)
        self.process.stdin.flush()
        image.copy_back(self.read(len(image.contents)), reference._obj)
        owners.clear()
        calls[self.precision, name] += 1

    def read(self, size):
        answer = self.process.stdout.read(size)
        if len(answer) < size:
            pytest.fail(f"the ARM build ended with status {self.close()}")
        return answer

    def close(self):
        process, self.process = self.process, None
        if process is not None:
            process.communicate()
            return process.returncode


def recording(address_of):
    def recorded(owner):
        owners[address := address_of(owner)] = owner
        return address

    return recorded


def pytest_addoption(parser):
    parser.addoption("--arm-build", type=Path, required=True, help="the folder of the ARM build")
    parser.addoption("--arm-half", type=int, choices=[0, 1], help="run every other test alone")


def pytest_collection_modifyitems(config, items):
    left_out = [item for item in items if item.get_closest_marker("this_processor")]
    if (half := config.getoption("arm_half")) is not None:
        # By a hash, since neighbours in a table of cases often differ in just their precision.
        others = [x for x in items if zlib.crc32(x.nodeid.encode()) % 2 != half]
        left_out = list(dict.fromkeys(left_out + others))
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session", autouse=True)
def emulated_libraries(pytestconfig):
    folder = pytestconfig.getoption("arm_build")
    libraries = [EmulatedLibrary(folder, precision) for precision in ("double", "single")]
    with pytest.MonkeyPatch.context() as patch:
        for module in (build, choice):
            patch.setattr(module, "library", libraries.__getitem__)
        patch.setattr(torch.Tensor, "data_ptr", recording(torch.Tensor.data_ptr))
        patch.setattr(ctypes, "addressof", recording(ctypes.addressof))
        # Every job goes the way of a brief one, and the runner starts the threads.
        patch.setattr(threads, "BRIEF_PRODUCTS", math.inf)
        patch.setattr(threads, "_openmp_parallel", lambda: lambda call, *how: call(*how[:2]))
        yield libraries
    for library in libraries:
        library.close()
    assert set(calls) == JOBS, f"no test ran {JOBS - set(calls)} on ARM"


def pytest_terminal_summary(terminalreporter):
    for (precision, name), count in sorted(calls.items()):
        terminalreporter.write_line(f"{name} ran {count} times on ARM in {precision} precision")
