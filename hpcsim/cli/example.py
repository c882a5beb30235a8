"""The command `hpcsim example`, which lists or copies the shipped jobs."""

import os
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from hpcsim.support.errors import InputError, suggest
from hpcsim.support.files import shipped


def example(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the shipped jobs, or copy one with its files into this directory."""
    jobs = {path.stem: path for path in sorted(shipped("jobs").glob("*.toml"))}
    if name is None:
        for stem, path in jobs.items():
            print(f"{stem:18} {path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")
        return
    source = jobs.get(name.removesuffix(".toml"))
    if source is None:
        raise InputError(f"there is no example '{name}'; {suggest(name, jobs)}")
    text, copies = source.read_text(encoding="utf-8"), {}
    mesh = tomllib.loads(text)["mesh"].get("file")
    if mesh is not None:
        copies[Path(Path(mesh).name)] = (source.parent / mesh).read_bytes()
        text = text.replace(mesh, Path(mesh).name)
    copies[Path(source.name)] = text.encode()
    for target, content in copies.items():
        if os.path.lexists(target) and not (target.is_file() and target.read_bytes() == content):
            raise InputError(f"{target} exists and differs from the example; move it away first")
    for target, content in copies.items():
        target.write_bytes(content)
    command = "muaps" if "hpcsim muaps" in text else "run"
    print(f"wrote {', '.join(map(str, copies))}; now try: hpcsim {command} {source.name} -n 2")
