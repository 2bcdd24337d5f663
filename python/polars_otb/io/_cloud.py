"""Object stores, through the obstore library. Its settings come from the environment."""

from __future__ import annotations

import importlib
import importlib.util
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from polars_otb.io._errors import DataError

_STORES = re.compile(r"(?i)(s3a?|gs|az|adl|azure|abfss?)://[^/]+")
#: What stands in the mirror for a Parquet object, which Polars then reads where it is.
STUB = b"PAR1"


def is_stored(name: str) -> bool:
    return bool(_STORES.match(name))


def is_available() -> bool:
    return importlib.util.find_spec("obstore") is not None


@contextmanager
def _opened(url: str) -> Iterator[tuple[Any, str, str]]:
    """The store, its root as a URL, and the path within it."""
    root = _STORES.match(url)
    if root is None or not is_available():
        raise DataError(f"{url} needs an object store such as s3://, and polars-otb's 'cloud' extra")
    errors = importlib.import_module("obstore.exceptions")
    try:
        yield (
            importlib.import_module("obstore.store").from_url(root[0]),
            root[0],
            url[root.end() :].strip("/"),
        )
    except (errors.PreconditionError, errors.AlreadyExistsError):
        raise changed(url) from None
    except errors.BaseError as error:
        raise DataError(f"{url}: {str(error).splitlines()[0]}") from None


def changed(name: str) -> DataError:
    return DataError(
        f"{name} was changed by another job meanwhile, and is left as that made it; run this one again"
    )


def version(url: str) -> str | None:
    """What tells the object from any that replaces it, or `None` if there is none."""
    with _opened(url) as (store, _, path):
        try:
            return str(store.head(path)["e_tag"]) if path else None
        except FileNotFoundError:
            return None


def upload(draft: Path, url: str, *, expected: str | None = None, is_guarded: bool = False) -> None:
    """If `is_guarded`, only where the object still has the `expected` version."""
    mode = "overwrite" if not is_guarded else {"e_tag": expected} if expected else "create"
    with _opened(url) as (store, _, path):
        store.put(path, draft, mode=mode)


def download(url: str, copy: Path) -> None:
    with _opened(url) as (store, _, path):
        _fetch(store, path, copy)


def _fetch(store: Any, path: str, copy: Path) -> None:
    with copy.open("wb") as file:
        file.writelines(store.get(path).stream())


def mirror(url: str, folder: Path) -> tuple[str, str, dict[str, str]]:
    """Copies an object, a prefix or a glob's prefix into `folder`, so that it is listed as a local one is.

    Returns the store's root, the path within it, and each object's version.
    """
    with _opened(url) as (store, root, path):
        prefix = re.sub(r"/?[^/]*[*?\[].*", "", path)
        is_object = prefix == path and version(url) is not None
        found = [store.head(path)] if is_object else store.list(prefix or None).collect()
        # Some writers mark a folder with an empty object of the same name.
        objects = [each for each in found if each["size"] and ".." not in each["path"].split("/")]
        for each in objects:
            copy = folder / each["path"]
            copy.parent.mkdir(parents=True, exist_ok=True)
            if copy.suffix == ".parquet" and "_delta_log" not in copy.parts and not is_object:
                copy.write_bytes(STUB)
            else:
                _fetch(store, each["path"], copy)
    return root, path, {each["path"]: str(each["e_tag"]) for each in objects}
