"""Results that were costly to compute, kept as JSON beside the compiled kernels."""

import contextlib
import functools
import hashlib
import json
import uuid
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

from hpcsim.support.jit import cache_directory

# It is part of each file's name too. Raise it when a method changes its results.
FORMAT = 1


@functools.cache
def code_identity(folder: Path, library: str) -> list[str]:
    """The sources below a folder and a library's version, as part of the key of what they compute."""
    sources = sorted(path for path in folder.rglob("*") if path.suffix in (".py", ".mmt"))
    return [hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest(), metadata.version(library)]


def cached(kind: str, key: Any, compute: Callable[[], Any]) -> Any:
    """What `compute` gave for this key, which is plain data like the result. A damaged file is replaced."""
    path = cache_directory() / f"{kind}-{_hash([FORMAT, key])}.json"
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["format"] == FORMAT and stored["checksum"] == _hash(stored["result"]):
            return stored["result"]
    result, draft = compute(), path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):  # the result is the same without a cache
        text = json.dumps({"format": FORMAT, "checksum": _hash(result), "result": result})
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    return result


def _hash(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:24]
