"""Text files, in whatever way an editor or a spreadsheet has saved them."""

import codecs
import math
import stat
from pathlib import Path

from hpcsim.support.errors import InputError
from hpcsim.support.limits import Limit

_MARKS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def read_bytes(path: Path, megabytes: Limit | None) -> bytes:
    """The file's content. Its size is compared with the limit, if there is one, before it is read."""
    try:
        if not stat.S_ISREG((status := path.stat()).st_mode):  # a pipe or a device may never end
            raise InputError(f"cannot read {path}: it is not a regular file")
        if megabytes is not None:
            megabytes.enforce(math.ceil(status.st_size / 1e6), path)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_text(path: Path, megabytes: Limit | None) -> str:
    """The file's text, with plain newlines.

    Without a byte order mark it is UTF-8, or else Windows's Western code page.
    """
    data = read_bytes(path, megabytes)
    for encoding in [name for mark, name in _MARKS.items() if data.startswith(mark)] or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    is_workbook = path.suffix.lower() in (".xlsx", ".xls", ".ods")
    raise InputError(f"{path} is not text in UTF-8" + "; save the sheet as CSV" * is_workbook)


def refuse_entities(path: Path, data: bytes) -> None:
    """Refuses XML that declares an entity, which could name another file or expand without bound."""
    if b"<!ENTITY" in data.replace(b"\0", b""):
        raise InputError(f"{path} declares XML entities, which hpcsim does not expand")
