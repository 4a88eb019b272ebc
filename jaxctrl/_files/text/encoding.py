"""The characters of a file, whatever its encoding, and whether or not gzip has packed it."""

import codecs
import gzip
import unicodedata
from pathlib import Path

from jaxctrl._files.variables import decoding, open_file, require_few_bytes

# A dense 6000 × 6000 table at full precision. Parsing takes several times as much memory.
MOST_TEXT_BYTES = 10**9
_OPENING_BYTES = 2**16
_GZIP = b"\x1f\x8b"
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_text(path: Path, *, whole: bool = True) -> str:
    """All of the text, or enough of it to tell the format."""
    with open_file(path) as stream, decoding(path):
        is_packed = stream.read(2) == _GZIP
        stream.seek(0)
        source = gzip.GzipFile(fileobj=stream) if is_packed else stream
        if whole:
            require_few_bytes(path.stat().st_size, MOST_TEXT_BYTES, path)
        contents = bytearray(source.read(_OPENING_BYTES))
        while whole and (block := source.read(2**24)):
            contents += block
            require_few_bytes(len(contents), MOST_TEXT_BYTES, path)
    text = _decode(contents)
    if "\0" in text:
        raise ValueError(
            f"{path} is not a text table, or is damaged; use text, .mat, .npy, .npz, .mtx or .json."
        )
    # macOS may store an accent apart from its letter, and the label would then match no other.
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a"))


def _decode(contents: bytearray) -> str:
    for marks, name in _BYTE_ORDER_MARKS.items():
        if contents.startswith(marks):
            return contents.decode(name, "replace")
    # Without its mark, UTF-16 shows in the zero half of each digit.
    even, odd = contents[:400:2], contents[1:400:2]
    for zeros, others, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 0 not in others:
            return contents.decode(name, "replace")
    try:
        return contents.decode("utf-8")
    except UnicodeDecodeError:
        # Digits are the same bytes in every legacy code page, so only labels can be garbled.
        return contents.decode("utf-8", "surrogateescape").translate(_WESTERN)
