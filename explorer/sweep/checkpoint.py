"""An unfinished sweep file, which survives being stopped at any moment.

The file is laid out whole before any result exists, so blocks are written as plain bytes and its
structure never changes. Its HDF5 signature is withheld until the end, so nothing can open it
early. A journal beside it holds the lock, the solves behind any interpolation, and the finished
blocks with their checksums.
"""

import base64
import contextlib
import json
import math
import os
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
from jaxtyping import Float

from explorer.errors import InputError
from explorer.interrupts import atomic, on_interrupt
from explorer.io import hdf5
from explorer.io.files import PathLike, cannot_write, regular_target
from explorer.sweep.designs import Block
from explorer.sweep.records import Records

_SUPERBLOCK = 96  # bytes
_SIGNATURE = 8
_REASON = 16  # bytes of a reference to a string


def _lock(file: BinaryIO) -> bool:
    """Take a lock that ends with the process, however that ends. Raises if the drive has none."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(file.fileno()), os.stat(file.name))
    except (BlockingIOError, PermissionError, FileNotFoundError):
        return False


def _lock_or_warn(file: BinaryIO, path: PathLike, warn: Callable[[str], object]) -> bool:
    try:
        return _lock(file)
    except OSError as error:
        warn(
            f"The drive of {path} has no file locks ({error.strerror}), so nothing keeps a "
            "second sweep from writing to the same name. Start only one."
        )
        return True


def _write_all(file: BinaryIO, data: Any) -> None:
    left = memoryview(data).cast("B")
    while left:
        left = left[file.write(left) :]


def _runs(shape: list[int], where: Block) -> tuple[list[int], int]:
    """Return where a block's contiguous runs start in an array, and their length, in items."""
    partial = [n for n, part in enumerate(where) if part.stop - part.start < shape[n]]
    last = partial[-1] if partial else 0
    starts = np.zeros(1, int)
    for n, part in enumerate(where[: last + 1]):
        own = np.arange(part.start, part.stop if n < last else part.start + 1)
        starts = (starts[:, None] + own * math.prod(shape[n + 1 :])).ravel()
    return starts.tolist(), (where[last].stop - where[last].start) * math.prod(shape[last + 1 :])


class Checkpoint:
    """The files of one output. Make one with `claim`."""

    def __init__(self, target: Path, journal: BinaryIO) -> None:
        self.target, self._journal = target, journal
        self.partial = target.with_name(f"{target.name}.partial")
        self.header: dict[str, Any] = next(self._entries(), {}) if self.partial.exists() else {}

    def _entries(self) -> Iterator[dict[str, Any]]:
        """Yield the journal's whole lines, and cut off a torn one."""
        self._journal.seek(end := 0)
        with open(self._journal.fileno(), "rb", closefd=False) as lines:
            for line in lines:
                if line[:8] != b"%08x" % zlib.crc32(line[8:]):
                    break
                end += len(line)
                yield json.loads(line[8:])
        self._journal.truncate(end)

    def _note(self, entry: dict[str, Any]) -> None:
        line = json.dumps(entry).encode() + b"\n"
        _write_all(self._journal, b"%08x" % zlib.crc32(line) + line)

    @atomic()
    def discard(self) -> None:
        """Forget all progress."""
        self._journal.truncate(0)
        self.partial.unlink(missing_ok=True)
        self.header = {}

    @atomic()
    def start(self, lay_out: Callable[[Path], None], facts: dict[str, Any]) -> None:
        """Begin a file, whose datasets `lay_out` makes with their space set aside."""
        self.discard()
        lay_out(self.partial)
        with h5py.File(self.partial, "r", locking=False) as file:
            places = {
                n: (d.id.get_offset(), d.shape, d.dtype.str) for n, d in file.items() if d.dims[0]
            }
        with open(self.partial, "r+b", buffering=0) as data:
            superblock, size = data.read(_SUPERBLOCK).hex(), data.seek(0, os.SEEK_END)
            data.seek(0)
            data.write(bytes(_SIGNATURE))
        self._note(facts | {"places": places, "superblock": superblock, "bytes": size})
        self.header = next(self._entries())

    def _pieces(self, where: Block, names: list[str]) -> Iterator[tuple[str, list[int], int, Any]]:
        for name in names:
            offset, shape, kind = self.header["places"][name]
            (starts, length), item = _runs(shape, where), np.dtype(kind).itemsize
            yield name, [offset + item * start for start in starts], item * length, kind

    def write(self, where: Block, records: Records) -> None:
        """Store a block, and then record that it is there."""
        arrays = {name: own for name, own in records.values.items() if own.size}
        arrays, checksum = arrays | {"valid": records.valid}, 0
        if "interpolated" in self.header["places"]:
            arrays["interpolated"] = records.interpolated
        with open(self.partial, "r+b", buffering=0) as data:
            for name, offsets, _, kind in self._pieces(where, list(arrays)):
                rows = np.ascontiguousarray(arrays[name], kind).reshape(len(offsets), -1)
                checksum = zlib.crc32(rows.data, checksum)
                for offset, row in zip(offsets, rows, strict=True):
                    data.seek(offset)
                    _write_all(data, row.data)
        reasons = None if records.reasons is None else records.reasons.tolist()
        ends = [[part.start, part.stop] for part in where]
        self._note({"where": ends, "names": list(arrays), "checksum": checksum, "reasons": reasons})

    def keep_node(self, node: object, vector: Float[np.ndarray, " entry"] | None) -> None:
        """Record a solve that an interpolant needs."""
        data = None if vector is None else base64.b64encode(vector.tobytes()).decode()
        self._note({"node": repr(node), "vector": data})

    def nodes(self) -> dict[str, Float[np.ndarray, " entry"] | None]:
        """Return those solves, by the `repr` of each node."""
        found = {own["node"]: own["vector"] for own in self._entries() if "node" in own}
        return {key: own and np.frombuffer(base64.b64decode(own)) for key, own in found.items()}

    def _blocks(self) -> Iterator[tuple[Block, dict[str, Any]]]:
        entries = (entry for entry in self._entries() if "where" in entry)
        return ((tuple(slice(*ends) for ends in entry["where"]), entry) for entry in entries)

    def finished(self) -> set[tuple[int, ...]]:
        """Return the corner of every block whose bytes are still those that were written."""
        found = set()
        with open(self.partial, "rb") as data:
            for where, entry in self._blocks():
                checksum = 0
                for _, offsets, length, _ in self._pieces(where, entry["names"]):
                    for offset in offsets:
                        data.seek(offset)
                        checksum = zlib.crc32(data.read(length), checksum)
                if checksum == entry["checksum"]:
                    found.add(tuple(part.start for part in where))
        return found

    def only_reason(self) -> str | None:
        """Return why a design has no result, if none has one."""
        first = None
        for _, entry in self._blocks():
            if entry["reasons"] is None or not all(reasons := np.ravel(entry["reasons"])):
                return None
            first = first or str(reasons[0])
        return first

    @atomic()
    def finish(self) -> None:
        """Add the reasons, and put the file in the target's place."""
        offset, shape, _ = self.header["places"]["reason"]
        with open(self.partial, "r+b") as data:
            # An earlier try may have been stopped among the reasons, so they start afresh.
            data.truncate(self.header["bytes"])
            data.write(bytes.fromhex(self.header["superblock"]))
            data.seek(offset)
            for start in range(0, count := math.prod(shape), 2**16):
                data.write(bytes(_REASON * min(2**16, count - start)))
        with hdf5.writing(self.partial, "r+") as file:
            for where, entry in self._blocks():
                if entry["reasons"] is not None:
                    file["reason"][where] = np.array(entry["reasons"], object)
        self.partial.replace(self.target)
        self.header = {}

    @atomic()
    def close(self) -> None:
        """Delete the files, unless they hold a sweep that can go on."""
        if not self.header and not self._journal.closed:
            self.discard()
            if sys.platform == "win32":  # it cannot delete an open file
                self._journal.close()
            with contextlib.suppress(PermissionError):  # another sweep has opened it since
                os.unlink(self._journal.name)
            self._journal.close()


@contextlib.contextmanager
def claim(path: PathLike, warn: Callable[[str], object] = warnings.warn) -> Iterator[Checkpoint]:
    """Lock an output. Its unfinished files are kept only if they hold a sweep that can go on."""
    target = regular_target(path)
    name = target.with_name(f"{target.name}.journal")
    try:
        with contextlib.ExitStack() as stack:
            with atomic():
                target.parent.mkdir(parents=True, exist_ok=True)
                journal = stack.enter_context(open(name, "a+b", buffering=0))
                if not _lock_or_warn(journal, path, warn):
                    raise InputError(
                        f"Another sweep is writing {path}. Wait, or choose another name."
                    )
                checkpoint = Checkpoint(target, journal)
                stack.enter_context(on_interrupt(checkpoint.close))
                stack.callback(checkpoint.close)
            yield checkpoint
    except OSError as error:
        raise InputError(f"{cannot_write(path, error)} Go on later with --resume.") from None
