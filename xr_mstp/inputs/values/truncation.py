"""Detect truncated classic netCDF files, whose missing part the library reads as zeros.

The library does not tell where a variable's bytes lie, so the header is walked here.
"""

import math
from pathlib import Path
from typing import BinaryIO

_ITEM_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))  # by type code


def check_whole(path: Path) -> None:
    """Raise ValueError if `path` is a classic netCDF file shorter than its header says.

    Other formats pass: their own libraries refuse a truncated file.
    """
    if not path.is_file():
        return
    size = path.stat().st_size
    with path.open("rb") as file:
        magic = file.read(4)
        try:
            whole = magic[:3] != b"CDF" or size >= _end_of_data(file, version=magic[3])
        except (EOFError, LookupError, OSError, OverflowError):
            whole = False
    if not whole:
        raise ValueError(
            f"{path} is truncated: it has {size} bytes, fewer than its header describes. "
            "Download or copy it again."
        )


def _end_of_data(file: BinaryIO, version: int) -> int:
    """Read the header that follows the magic number, and give the offset past the last value."""
    count_width, offset_width = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[version]

    def number(width: int = count_width) -> int:
        if len(raw := file.read(width)) < width:
            raise EOFError
        return int.from_bytes(raw, "big")

    def skip(length: int) -> None:
        file.seek(_padded(length), 1)

    def entries() -> range:
        number(4)  # the list's tag
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())
            skip(_ITEM_SIZES[number(4)] * number())

    records, lengths = number(), []
    for _ in entries():
        skip(number())
        lengths.append(number())  # 0 for the record dimension
    skip_attributes()
    ends, slabs = [0], []
    for _ in entries():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _ITEM_SIZES[number(4)] * math.prod(filter(None, shape))
        number()  # the stated size, which overflows for large variables
        end = number(offset_width) + size
        if 0 in shape:
            slabs.append((end, size))
        else:
            ends.append(end)
    if slabs and 0 < records < 256**count_width - 1:  # the largest count means "unknown"
        stride = slabs[0][1] if len(slabs) == 1 else sum(_padded(size) for _, size in slabs)
        ends.append(max(slabs)[0] + (records - 1) * stride)
    return max(ends)


def _padded(length: int) -> int:
    return length + -length % 4
