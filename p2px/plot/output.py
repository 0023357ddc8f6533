"""Writing files so that a failure leaves no half of one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

from p2px.errors import StorageError

File = str | os.PathLike[str]


@contextmanager
def replacing(file: File) -> Iterator[Path]:
    """A path to write to, which replaces `file` only once it is complete."""
    path = Path(file)
    draft = path.parent / f".p2px-{uuid4().hex[:8]}{path.suffix}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        cause = error.strerror or error
        raise StorageError(f"Cannot write {file}: {cause}. Choose another path.") from error
