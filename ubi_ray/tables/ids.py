"""Match driver ids across tables, hash them, and derive random numbers from the hashes.

A driver's *key* is the 64-bit hash of their id. Stored models hold keys, so the hashing here is
part of the model format.
"""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Buffer, Floats, Keys
from ubi_ray.compute.compiled import kernel


def single(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return a column as one contiguous array, combining its chunks if it has any."""
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def loosely(ids: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return ids in a form in which 007, 7, 7.0 and 7e+00 are equal.

    This form is for matching and hashing only. Results always carry the id as it was given.
    """
    ids = pc.utf8_trim_whitespace(single(ids))
    # In ASCII, ":" comes straight after "9".
    begins_with_digit = pc.and_(pc.greater_equal(ids, "0"), pc.less(ids, ":"))
    untidy = pc.or_(pc.starts_with(ids, "0"), pc.invert(pc.ascii_is_decimal(ids)))
    suspect = pc.fill_null(pc.and_(begins_with_digit, untidy), False)  # the patterns are slow
    if not pc.any(suspect).as_py():
        return ids
    return pc.replace_with_mask(ids, suspect, _as_plain_numbers(ids.filter(suspect)))


def _as_plain_numbers(ids: pa.Array) -> pa.Array:
    """Return numeric ids without leading zeros, a trailing ".0" or scientific notation."""
    ids = pc.replace_substring_regex(ids, r"^0*(\d+)(\.0*)?$", r"\1")
    scientific = pc.match_substring_regex(ids, r"^\d(\.\d+)?[eE]\+\d\d?$")
    spelled = [
        format(Decimal(text).normalize(), "f") for text in ids.filter(scientific).to_pylist()
    ]
    return pc.replace_with_mask(ids, scientific, pa.array(spelled, pa.string()))


def joined(parts: Sequence[pa.Array | pa.ChunkedArray]) -> pa.Array:
    """Return one id for each row of several columns, in the form `A+B`.

    A plus or a backslash inside a part is escaped, so different parts never give the same id.
    """
    escaped = [pc.replace_substring_regex(single(part), r"([+\\])", r"\\\1") for part in parts]
    return pc.binary_join_element_wise(*escaped, "+")


def hashes(ids: pa.Array | pa.ChunkedArray) -> Keys:
    """Return each id's key: a uint64 hash of its loose form, so that 007 and 7 hash alike.

    Models store these keys, so the function must never change.
    """
    return exact_hashes(loosely(ids))


def exact_hashes(column: pa.Array | pa.ChunkedArray) -> Keys:
    """Return a uint64 hash of each text just as it is spelt."""
    text = pc.fill_null(single(column), "").cast(pa.large_string())
    _, offsets, content = text.buffers()
    ends = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1]
    return scramble(_fnv(np.frombuffer(content or b"", np.uint8).copy(), ends.copy()), 0)


@kernel
def _fnv(content: Buffer, ends: Buffer) -> Buffer:
    """Return the 64-bit FNV-1a hash of each string `content[ends[i] : ends[i + 1]]`."""
    result = np.empty(len(ends) - 1, np.uint64)
    for i in range(len(result)):
        value = np.uint64(0xCBF29CE484222325)
        for byte in content[ends[i] : ends[i + 1]]:
            value = (value ^ np.uint64(byte)) * np.uint64(0x100000001B3)
        result[i] = value
    return result


def scramble(keys: Keys, salt: int) -> Keys:
    """Return a new hash of each key by SplitMix64. Different salts give unrelated hashes."""
    keys = keys + np.uint64((salt + 1) * 0x9E3779B97F4A7C15 % 2**64)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def draws(keys: Keys, seed: int, purpose: str) -> Floats:
    """Return a uniform pseudo-random number in (0, 1) for each key.

    It depends only on the key, `seed` and `purpose`, so it is the same whichever shard holds the
    driver. `purpose` names the use, such as "fold", so that different uses get unrelated numbers.
    """
    for salt in (seed, *purpose.encode()):
        keys = scramble(keys, salt)
    return ((keys >> np.uint64(12)) + 0.5) / 2.0**52
