"""How a sweep's members are grouped, to be solved and to be stored.

A *block* is solved as one system of ODEs, so its members share their steps. A *batch* is the blocks
of one call of the compiled program. A CPU core takes them in turn, so that each stays in its cache.
An accelerator takes them side by side, since only hundreds of thousands of members keep it busy.
The blocks are the same on both, and so are the results. A *part* is the members of one file.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax

from follijax.errors import require, whole_number

MOST_PARTS = 256

_NUMBERS_PER_BLOCK = 4096  # Members × follicles.
_FEWEST_IN_A_BLOCK = 32
_DENSITIES_PER_BLOCK = 16
_NUMBERS_PER_CPU_BATCH = 3 * 2**14  # Members × follicles × days. It hides the cost of a call.
_MOST_IN_A_BATCH = 2**20  # More would not be faster, and the results must fit on the host too.
_SHARE_OF_MEMORY = 1 / 4  # Two batches are under way on each accelerator.
# For each follicle: a Runge–Kutta step's stages with their copies, and the saved days with theirs.
_NUMBERS_PER_STEP = 128
_NUMBERS_PER_DAY = 16


@dataclasses.dataclass(frozen=True)
class MemberSize:
    """How much there is to solve for in one member.

    Attributes:
        width: the number of follicles, or of a plain ODE's variables.
        days: the number of days on which the state is kept.
        cells: the size of each follicle's grid, or None for the moment ODEs.
        has_age: whether the grid is over age too.
    """

    width: int
    days: int
    cells: int | None = None
    has_age: bool = False

    @property
    def numbers(self) -> int:
        """An upper estimate of the numbers that are in memory while the member is solved."""
        if self.cells is None:
            return self.width * (_NUMBERS_PER_STEP + _NUMBERS_PER_DAY * self.days)
        rows = self.days + (self.cells if self.has_age else 0)
        return 4 * self.width * rows * self.cells

    @property
    def per_block(self) -> int:
        if self.has_age:  # Members would wait for the one with the shortest steps.
            return 1
        if self.cells:
            return _DENSITIES_PER_BLOCK
        return _power_of_two_below(max(_NUMBERS_PER_BLOCK // self.width, _FEWEST_IN_A_BLOCK))

    @property
    def per_cpu_batch(self) -> int:
        if self.cells:
            return self.per_block
        blocks = _NUMBERS_PER_CPU_BATCH // (self.days * self.width * self.per_block)
        return self.per_block * max(1, blocks)


@dataclasses.dataclass(frozen=True)
class Batch:
    """The shape of one call of the program."""

    blocks: int
    block_size: int
    is_side_by_side: bool

    @property
    def size(self) -> int:
        return self.blocks * self.block_size


def batch_for(
    member: MemberSize, members: int, devices: Sequence[jax.Device], wanted: int | None
) -> Batch:
    """Return a batch of at most the `wanted` size, or else one that suits the devices."""
    is_accelerator = devices[0].platform != "cpu"
    block_size = member.per_block
    if wanted is not None:
        wanted = whole_number("batch_size", wanted)
        require(wanted >= 1, "The batch size must be at least 1.")
        block_size = min(block_size, wanted)
        blocks = min(wanted // block_size, math.ceil(members / block_size))
    elif is_accelerator:
        free = min(_free_bytes(device) for device in devices)
        fitting = min(_SHARE_OF_MEMORY * free / (8 * member.numbers), _MOST_IN_A_BATCH)
        # With powers of two, sweeps of similar sizes share their programs.
        for_each_device = 2 * members / len(devices)
        blocks = _power_of_two_below(max(min(fitting, for_each_device) / block_size, 1))
    else:
        blocks = member.per_cpu_batch // block_size
    return Batch(blocks, block_size, is_side_by_side=is_accelerator)


def part_size_for(member: MemberSize, members: int) -> int:
    """It depends on no device, so that a sweep can be carried on on another machine."""
    smallest = member.per_cpu_batch
    return smallest * math.ceil(members / (smallest * MOST_PARTS))


def _free_bytes(device: jax.Device) -> float:
    memory = device.memory_stats() or {}
    return memory.get("bytes_limit", 2**32) - memory.get("bytes_in_use", 0)


def _power_of_two_below(number: float) -> int:
    return 2 ** int(math.log2(number))
