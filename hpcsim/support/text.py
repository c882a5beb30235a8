"""Text files, in whatever way an editor or a spreadsheet has saved them."""

import codecs
from pathlib import Path

from hpcsim.support.errors import InputError

_MARKS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def read_bytes(path: Path, most_mb: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most_mb * 10**6 + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > most_mb * 10**6:
        raise InputError(f"{path} is larger than {most_mb} MB, the limit for such a file")
    return data


def read_text(path: Path, most_mb: int) -> str:
    """With plain newlines. Without a byte order mark it is UTF-8, or else Windows's Western code page."""
    data = read_bytes(path, most_mb)
    for encoding in [name for mark, name in _MARKS.items() if data.startswith(mark)] or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError(f"{path} is not text in UTF-8")


def refuse_entities(path: Path, data: bytes) -> None:
    """An XML entity could name another file, or expand without bound."""
    if b"<!ENTITY" in data.replace(b"\0", b""):
        raise InputError(f"{path} declares XML entities, which hpcsim does not expand")
