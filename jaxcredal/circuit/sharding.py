"""Splits the rows of a batch over JAX's devices, those of other processes included."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from ..errors import QueryError

_ROWS = "rows"
_SMALL_BLOCK, _LARGE_BLOCK = 32, 1024  # Each size is compiled separately.


def sharded(function: Callable[[Any], Any], devices: Sequence[Any] | None = None) -> Callable[[Any], Any]:
    """`function`, such as `circuit.upper`, with the rows of its argument split over `devices`: by default, all.

    It must be traceable and treat each row alone; it is traced with float64 enabled. Arrays go in and NumPy arrays come
    out, alone or as pytrees. After `jax.distributed.initialize`, every process makes the same calls with the same rows,
    and each gets the whole result.
    """
    spread = Spread(function, devices)

    def call(rows: Any) -> Any:
        many = _row_count(rows) > 8 * _SMALL_BLOCK * spread.mesh.size
        return spread(rows, _LARGE_BLOCK if many else _SMALL_BLOCK)

    return call


class Spread:
    """A function whose arrays are kept on every device."""

    def __init__(self, function: Callable[[Any], Any], devices: Sequence[Any] | None = None) -> None:
        if devices is not None and not len(devices):
            raise QueryError("devices must list at least one of jax.devices()")
        self.mesh = Mesh(np.array(jax.devices() if devices is None else devices), (_ROWS,))
        arrays, rest = eqx.partition(function, eqx.is_array)
        others, form = jax.tree.flatten(rest)
        self._program = _program(self.mesh, form, tuple(others))
        with jax.enable_x64(True):
            self._arrays = jax.tree.map(partial(self._placed, PartitionSpec()), arrays)

    def __call__(self, rows: Any, block: int) -> Any:
        """Each device takes `block` rows at a time. Where there are fewer, rows of zeros follow them."""
        rows, step = jax.tree.map(np.asarray, rows), block * self.mesh.size

        def work(start: int) -> Any:
            return self._round(jax.tree.map(lambda array: array[start : start + step], rows), block)

        parts, later = [work(0)], range(step, _row_count(rows), step)
        if len(later) > 1 and self.mesh.size == 1 and self.mesh.devices[0].platform == "cpu":
            with ThreadPoolExecutor(os.cpu_count()) as threads:  # One call keeps only one core busy.
                parts += threads.map(work, later)
        else:
            parts += map(work, later)
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)

    def _round(self, rows: Any, block: int) -> Any:
        count, devices = _row_count(rows), self.mesh.size
        device, place = np.divmod(np.arange(count), max(-(-count // devices), 1))
        places = device * block + place

        def dealt(array: NDArray[Any]) -> jax.Array:
            if count < devices * block:
                array, filled = np.zeros((devices * block, *array.shape[1:]), array.dtype), array
                array[places] = filled
            return self._placed(PartitionSpec(_ROWS), array)

        with jax.enable_x64(True):
            results = self._program(self._arrays, jax.tree.map(dealt, rows))
            return jax.tree.map(lambda array: np.asarray(array)[places], results)

    def _placed(self, split: PartitionSpec, array: Any) -> jax.Array:
        array = np.asarray(array)
        return jax.make_array_from_callback(array.shape, NamedSharding(self.mesh, split), array.__getitem__)


@lru_cache(maxsize=64)
def _program(mesh: Mesh, form: Any, others: tuple[Any, ...]) -> Callable[[Any, Any], Any]:
    def on_one_device(arrays: Any, rows: Any) -> Any:
        return eqx.combine(arrays, jax.tree.unflatten(form, others))(rows)

    whole, split = PartitionSpec(), PartitionSpec(_ROWS)
    # The kernels' loops start from buffers that are equal on all devices, which the check would refuse.
    mapped = jax.shard_map(on_one_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
    # A process can read only its own devices' memory.
    return jax.jit(mapped, out_shardings=NamedSharding(mesh, whole if mesh.is_multi_process else split))


def _row_count(rows: Any) -> int:
    shapes = [getattr(leaf, "shape", ())[:1] for leaf in jax.tree.leaves(rows)]
    if len(set(shapes)) != 1 or not shapes[0]:
        raise QueryError("a sharded function takes arrays that have the same number of rows along their first axis")
    return int(shapes[0][0])
