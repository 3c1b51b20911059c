"""Text files as blocks of whole lines in UTF-8, whatever they were saved as."""

import codecs
import time
from collections.abc import Iterator

from conformal_monitor.core.errors import InputError
from conformal_monitor.data.backends.files import File
from conformal_monitor.data.limits import LONGEST_LINE
from conformal_monitor.data.parsing.reader import Reading

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WRITE_BUFFER = 4096
_PAUSE_SECONDS = 0.5

# Python's surrogateescape turns each byte that is not UTF-8 into one of these.
_AS_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def blocks(file: File, reading: Reading) -> Iterator[bytes]:
    """Lines end in LF. A last line that has no line end comes as a block of its own."""
    rest = b""
    for text in _decoded(file, reading):
        rest += text
        held = b"\r" if rest.endswith(b"\r") else b""
        if b"\r" in rest:
            rest = rest.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        whole, end, rest = rest.rpartition(b"\n")
        if max(len(rest), whole.find(b"\n") if b"\n" in whole else len(whole)) > LONGEST_LINE:
            raise InputError(
                f"{file.shown} has a line longer than {LONGEST_LINE // 2**20} MB, the limit. "
                "Check that it is a table with one row a line."
            )
        rest += held
        if end:
            yield whole + end
    if rest := rest.replace(b"\r", b"\n").rstrip(b"\x1a\0"):
        yield rest


def first_bytes(file: File, reading: Reading) -> bytes:
    return next(_decoded(file, reading), b"")


def whole_text(file: File, reading: Reading) -> bytes:
    return b"".join(_decoded(file, reading))


def still_writing(file: File, reading: Reading) -> bool:
    """Whether a last line without a line end may lack characters, though it can be read."""
    if not reading.growing:
        return False
    age = time.time() - file.modified / 1e6
    if file.size % _WRITE_BUFFER == 0 and age < 86_400:
        return True
    time.sleep(min(max(_PAUSE_SECONDS - age, 0), _PAUSE_SECONDS))
    return file.has_grown()


def leave_last_line(file: File, reading: Reading) -> None:
    reading.notice(f"The last line of {file.shown} is not finished, so it waits for the next run.")


def _decoded(file: File, reading: Reading) -> Iterator[bytes]:
    decoder = None
    for chunk in file.chunks():
        if decoder is None:
            encoding = _encoding(chunk, file, reading)
            errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
            decoder = codecs.getincrementaldecoder(encoding)(errors)
        try:
            text = decoder.decode(chunk)
        except UnicodeError as error:
            raise InputError(
                f"{file.shown} is not valid {encoding} ({error}). Name the right --encoding."
            ) from None
        yield _as_utf8(text, file, reading)
    if decoder and (pending := decoder.getstate()[0]) and encoding.startswith("utf-8"):
        yield _as_utf8(pending.decode("utf-8", "surrogateescape"), file, reading)


def _as_utf8(text: str, file: File, reading: Reading) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        reading.notice(
            f"{file.shown} is not UTF-8, so its accented letters were read as Windows-1252. "
            "If that is wrong, give --encoding."
        )
        return text.translate(_AS_WINDOWS).encode()


def _encoding(start: bytes, file: File, reading: Reading) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if reading.encoding:
        return reading.encoding
    even, odd = start[:200:2], start[1:200:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 > letters.count(0):
            return encoding
    if sum(byte < 9 or 13 < byte < 26 for byte in start[:1000]) > 10:
        raise InputError(
            f"{file.shown} is not a table that can be read. Save it as CSV, JSON Lines, Parquet "
            "or xlsx."
        )
    return "utf-8"
