"""Reads files as text. Only this module deals with encodings, line endings and the check of a file's size."""

import codecs
from pathlib import Path

from jhomog.errors import InputError

MAX_TABLE_BYTES = 500_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def checked_size(path: Path, limit: int) -> None:
    try:
        if path.is_dir():
            raise InputError("this is a folder. Name a file.")
        size = path.stat().st_size
    except (FileNotFoundError, NotADirectoryError):
        raise InputError("no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be opened ({error}).") from None
    if size > limit:
        raise InputError(f"the file has {size / 1e6:,.0f} MB; the limit is {limit / 1e6:,.0f} MB. Thin it out.")


def read_bytes(path: Path, limit: int) -> bytes:
    checked_size(path, limit)
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)  # A pipe has no size to check.
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check its permissions.") from None
    if len(data) > limit:
        raise InputError(f"the input exceeds the limit of {limit / 1e6:,.0f} MB. Thin it out.")
    return data


def decode(data: bytes) -> str:
    """Decode bytes into text with LF line endings.

    Text that is not Unicode is read as Windows-1252, which is safe because digits are the same in all code pages.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    even, odd = data[:4000:2].count(0), data[1:4000:2].count(0)
    if encoding == "utf-8" and max(even, odd) > max(len(data[:4000]) / 4, 4 * min(even, odd)):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"the {encoding} text is damaged or cut short. Save it again as UTF-8.") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        raise InputError("this is not a text file. Save it as text, in UTF-8.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
