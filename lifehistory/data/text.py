"""From a file to text, however an editor or a spreadsheet saved it."""

import codecs
from pathlib import Path

from lifehistory.errors import ModelError

MEGABYTE = 1_000_000
MAX_MEGABYTES = 50.0
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"),
)
SAMPLE = 4096


def check_size(size: int, max_megabytes: float) -> None:
    if size > max_megabytes * MEGABYTE:
        raise ModelError(
            f"The file holds {size / MEGABYTE:.4g} MB, above the limit of {max_megabytes:g} MB. "
            f"Thin it out or, for a data file, write max_megabytes = {size // MEGABYTE + 1} beside `file`."
        )


def read_bytes(path: Path, max_megabytes: float = MAX_MEGABYTES) -> bytes:
    """The file's content. One that is too large is refused before it is read."""
    try:
        if not path.is_file():
            raise ModelError(f"{path} is not a file." if path.exists() else f"There is no file {path}.")
        check_size(path.stat().st_size, max_megabytes)
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise ModelError(f"Cannot read {path}: {error}.") from error


def evident_encoding(content: bytes) -> str | None:
    """The Unicode encoding that the bytes show themselves to be in. None means a code page, which they cannot show."""
    for mark, encoding in MARKS:
        if content.startswith(mark):
            return encoding
    # Digits and punctuation leave every second byte of unmarked UTF-16 zero.
    even, odd = content[0:SAMPLE:2].count(0), content[1:SAMPLE:2].count(0)
    if max(even, odd) > min(len(content), SAMPLE) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _likely_code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    matches = from_bytes(content, cp_isolation=list(CODE_PAGES))
    best = matches.best()
    # A few accented letters fit many pages equally well. The Western one is by far the commonest.
    if best is None or any(
        "cp1252" in m.could_be_from_charset and m.coherence >= best.coherence - 0.1 for m in matches
    ):
        return "cp1252"
    return best.encoding


def decode(content: bytes, encoding: str | None = None) -> str:
    """Text with plain newlines and no byte-order mark."""
    encoding = encoding or evident_encoding(content) or _likely_code_page(content)
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        raise ModelError(
            f"The file is not valid {encoding} text ({error}). "
            "Save it as UTF-8 or, for a data file, give its `encoding`."
        ) from error
    except (LookupError, ValueError) as error:
        raise ModelError(f"{encoding!r} is not a text encoding. Examples: 'utf-8', 'utf-16', 'cp1252'.") from error
    # Joined files have marks in the middle, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ModelError("The file is not text. Save it as UTF-8.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
