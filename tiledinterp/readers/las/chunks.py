"""Reading a range of points from a LAZ file whose chunks vary in size, as in COPC.

laz-rs silently seeks to the wrong point in such a file, so the chunks are located through the chunk table.
"""

from __future__ import annotations

import multiprocessing
from collections.abc import Container, Iterator
from typing import IO, Any

import numpy as np

from tiledinterp.errors import import_extra
from tiledinterp.readers.table import BATCH_ROWS

_TABLE_POINTER = 8  # bytes before the first chunk


def varying_compression(header: Any) -> bytes | None:
    """Return the LASzip record if the file's chunks vary in size, and otherwise None."""
    if not header.are_points_compressed:
        return None
    record = header.vlrs.get("LasZipVlr")[0].record_data
    return record if _lazrs().LazVlr(record).uses_variable_size_chunks() else None


def check_chunk_count(stream: IO[bytes], header: Any) -> None:
    """Refuse an impossible number of chunks. laz-rs would allocate for them, and abort the process if that fails."""
    if not header.are_points_compressed:
        return
    before, size = stream.tell(), stream.seek(0, 2)
    for pointer in (header.offset_to_point_data, size - _TABLE_POINTER):  # a streaming writer puts it at the end
        stream.seek(pointer)
        if (table := int.from_bytes(stream.read(_TABLE_POINTER), "little", signed=True)) != -1:
            break
    if header.offset_to_point_data < table < size:
        stream.seek(table + 4)  # past the table's version
        if int.from_bytes(stream.read(4), "little") > size:
            raise ValueError("its table of chunks is damaged")
    stream.seek(before)


def can_decode_in_parallel(stream: IO[bytes], header: Any) -> bool:
    """Tell whether the threads of laz-rs may be used. It holds the GIL, so ours could not share the work.

    They would hang in a forked process. They also allocate whatever the table of chunks says, and abort if that fails.
    """
    if not header.are_points_compressed or multiprocessing.parent_process() is not None:
        return False
    lazrs, before = _lazrs(), stream.tell()
    try:
        compression, size = lazrs.LazVlr(header.vlrs.get("LasZipVlr")[0].record_data), stream.seek(0, 2)
        stream.seek(header.offset_to_point_data)
        chunks = lazrs.read_chunk_table(stream, compression)
    except lazrs.LazrsError:
        return False
    finally:
        stream.seek(before)
    counts = [count for count, _ in chunks]
    has_all = sum(counts) >= header.point_count > 0 and max(counts) <= BATCH_ROWS
    return has_all and sum(length for _, length in chunks) <= size


def read_stretch(
    stream: IO[bytes], header: Any, compression: bytes, rows: range, passed_over: Container[int] = ()
) -> Iterator[Any]:
    """Yield the points numbered `rows` as laspy records of about `BATCH_ROWS` points each.

    The chunks that start at the bytes `passed_over` are left out.
    """
    held = bytearray()
    for raw in _decompressed(stream, header, compression, rows, passed_over):
        held += raw
        if len(held) >= BATCH_ROWS * header.point_format.size:
            yield _as_record(held, header)
            held = bytearray()
    if held:
        yield _as_record(held, header)


def _decompressed(
    stream: IO[bytes], header: Any, compression: bytes, rows: range, passed_over: Container[int]
) -> Iterator[memoryview]:
    """Yield the decompressed bytes of the points numbered `rows`, one chunk at a time."""
    lazrs, point_size = _lazrs(), header.point_format.size
    stream.seek(header.offset_to_point_data)
    chunks = lazrs.read_chunk_table(stream, lazrs.LazVlr(compression))
    if sum(count for count, _ in chunks) != header.point_count or sum(size for _, size in chunks) > stream.seek(0, 2):
        raise ValueError("its table of chunks disagrees with its header")

    first, position = 0, header.offset_to_point_data + _TABLE_POINTER
    for count, size in chunks:
        start, stop = max(rows.start - first, 0), min(rows.stop - first, count)
        if start < stop and position not in passed_over:
            stream.seek(position)
            raw = np.zeros(count * point_size, dtype=np.uint8)
            lazrs.decompress_points_with_chunk_table(stream.read(size), compression, raw, [(count, size)])
            yield raw[start * point_size : stop * point_size].data
        first += count
        position += size


def _as_record(raw: bytearray, header: Any) -> Any:
    laspy = import_extra("laspy", "lidar", "Reading LAZ")
    packed = np.frombuffer(raw, dtype=header.point_format.dtype())
    return laspy.ScaleAwarePointRecord(packed, header.point_format, header.scales, header.offsets)


def _lazrs() -> Any:
    return import_extra("lazrs", "lidar", "Reading LAZ")
