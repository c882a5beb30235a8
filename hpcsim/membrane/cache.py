"""Results that were costly to compute from a cell model, kept as JSON beside the compiled kernels."""

import contextlib
import hashlib
import json
import uuid
from collections.abc import Callable
from typing import Any

from hpcsim.membrane.compiled import Membrane
from hpcsim.support.jit import cache_directory

# It is part of each file's name too. Raise it when a method changes its results.
FORMAT = 1


def identity(cell: Membrane) -> list[Any]:
    """All that a cell's behaviour depends on, as part of a key."""
    values = [value if isinstance(value, int | float) else value.tolist() for value in cell.values.values()]
    return [cell.model.sources["midpoint"], cell.model.starter, values, cell.initial, cell.Cm]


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
