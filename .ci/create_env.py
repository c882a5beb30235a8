"""Installs environment.yml with py-rattler, for machines that have no conda tool. Called by `with-env`."""

import asyncio
import os
import re
import sys
from pathlib import Path

from rattler import VirtualPackage, install, solve


def match_specs(environment: str) -> list:
    """The dependency list, with `name>=1=build` respelled as `name >=1 build`."""
    specs = []
    for entry in re.findall(r"^\s+- (\S+)", environment.split("dependencies:")[1], flags=re.MULTILINE):
        name, version, build = re.fullmatch(r"([\w-]+)([<>=]+[^=]+)?(?:=(.+))?", entry).groups("")
        if re.fullmatch(r"=[\d.]+", version):
            version = version[1:] + ".*"
        specs.append(f"{name} {version} {build}".strip())
    return specs


async def create(environment: Path, prefix: str) -> None:
    specs = match_specs(environment.read_text())
    records = await solve(["conda-forge"], specs, virtual_packages=VirtualPackage.detect())
    await install(records, target_prefix=prefix, show_progress=False)


if __name__ == "__main__":
    asyncio.run(create(Path(sys.argv[1]), sys.argv[2]))
    # rattler's worker threads can crash the interpreter while it shuts down.
    os._exit(0)
