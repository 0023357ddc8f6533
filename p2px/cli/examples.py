"""`p2px examples`."""

import ast
from argparse import Namespace
from pathlib import Path

from p2px.errors import StorageError, unknown_name

_PACKAGE = Path(__file__).parents[1]


def run(options: Namespace) -> None:
    """List the examples, or copy one without losing the user's edits."""
    scripts = available()
    if options.name is None:
        for name, script in scripts.items():
            summary = ast.get_docstring(ast.parse(script.read_bytes())) or ""
            print(name.ljust(max(map(len, scripts)) + 1), summary.partition("\n")[0])
        print("\nTo copy one to this folder: p2px examples NAME")
        return
    name = options.name.removesuffix(".py")
    if name not in scripts:
        raise unknown_name(name, scripts, "example")
    source, copy = scripts[name].read_bytes(), Path(f"{name}.py")
    if copy.exists() and copy.read_bytes() != source and not options.force:
        raise StorageError(
            f"{copy} exists and differs from the example. Rename it, or replace it with --force."
        )
    copy.write_bytes(source)
    print(f"Wrote {copy}. To run it: mpirun -n 2 python {copy}")


def available() -> dict[str, Path]:
    """The scripts by name: inside an installed package, or beside it in a checkout."""
    for folder in (_PACKAGE / "examples", _PACKAGE.parent / "examples"):
        if scripts := sorted(folder.glob("[!_]*.py")):
            return {script.stem: script for script in scripts}
    raise StorageError(f"The examples are missing from {_PACKAGE}. Install p2px again.")
