"""What happens to files: cuts, holes, changed bits, and transfers that take them for text."""

import numpy as np

import jaxctrl as jc


def load_or_refusal(path, stored, load=jc.load_system):
    path.write_bytes(stored)
    try:
        return load(path)
    except ValueError as error:
        message = str(error)
    assert message.endswith(".")
    assert "\n" not in message
    return message


def _places(whole):
    """Where a change matters. Most of an HDF5 file is padding."""
    return np.flatnonzero(np.convolve(np.frombuffer(whole, "u1") > 0, np.ones(8), "same"))


def cut(whole, place, random):
    return whole[:place]


def flipped_bit(whole, place, random):
    return whole[:place] + bytes([whole[place] ^ 1 << random.integers(8)]) + whole[place + 1 :]


def changed_byte(whole, place, random):
    byte = random.choice([0, 255, random.integers(256)])
    return whole[:place] + bytes([byte]) + whole[place + 1 :]


def lost_bytes(whole, place, random):
    return whole[:place] + whole[place + random.choice([1, 2, 8, 64]) :]


def added_bytes(whole, place, random):
    return whole[:place] + random.bytes(random.choice([1, 2, 8, 64])) + whole[place:]


def repeated_bytes(whole, place, random):
    """As a download leaves it that was resumed too early."""
    return whole[: place + random.choice([1, 8, 64])] + whole[place:]


def zeroed_end(whole, place, random):
    """As a download leaves it that reserved its space first."""
    return whole[:place].ljust(len(whole), b"\0")


def sent_as_text(whole, place, random):
    return whole.replace(*[(b"\n", b"\r\n"), (b"\r", b"\n"), (b"\0", b" ")][random.integers(3)])


OF_LENGTH = (cut, lost_bytes, added_bytes, repeated_bytes)
OF_BYTES = (flipped_bit, changed_byte)
KINDS = (*OF_LENGTH, *OF_BYTES, zeroed_end, sent_as_text)


def damaged(whole, count, kinds=KINDS, seed=0, places=None):
    """Seeded triples of a kind of damage, its place, and the bytes that it leaves."""
    random = np.random.default_rng(seed)
    places = _places(whole) if places is None else places
    for index in range(count):
        kind, place = kinds[index % len(kinds)], int(random.choice(places))
        yield kind, place, kind(whole, place, random)
