"""Which of a user's modules a job depends on, and digests that change when they do.

Imports are read from the source, so that those inside functions count and nothing is run. The
standard library and installed libraries are not followed: their versions are in the results.
"""

import ast
import hashlib
import importlib
import importlib.util
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from importlib.machinery import all_suffixes
from pathlib import Path

from eh_aoi_env import files

_PACKAGE = "eh_aoi_env"
_WITHOUT_TORCH = (_PACKAGE, "gymnasium", "numpy", "pandas", "pettingzoo", "scipy")
_IMPORTERS = ("import_module", "__import__", "resolve_name")


def user_code(names: Iterable[str]) -> dict[str, str]:
    """A digest for each module that `names`, such as "lab.wind:Wind", name or import.

    A name with no colon is one of our own policies or recipes, and has no module.
    """
    waiting = [name.partition(":")[0] for name in names if ":" in name]
    if "__main__" in waiting:
        raise ValueError("workers cannot import __main__: move its code into a module of its own")
    named = {name.partition(".")[0] for name in waiting}
    found: dict[str, str] = {}
    seen: set[str] = set()
    if waiting:
        importlib.invalidate_caches()
    while waiting:
        module = waiting.pop()
        top = module.partition(".")[0]
        if module in seen or top in (_PACKAGE, "__main__", ""):
            continue
        seen.add(module)
        waiting.append(module.rpartition(".")[0])  # Importing a module runs its packages.
        path = _source_of(module)
        if path is not None and (top in named or not _is_library(top, path)):
            found[module] = files.digest(path)
            waiting += _imports(module, path)
    return dict(sorted(found.items()))


def may_use_torch(modules: Collection[str]) -> bool:
    """Whether these modules import, anywhere, a library that is not known to do without PyTorch."""
    sources = ((module, _source_of(module)) for module in modules)
    names = (name for module, path in sources if path for name in _imports(module, path))
    libraries = {name.partition(".")[0] for name in names}
    return bool(libraries.difference(modules, sys.stdlib_module_names, _WITHOUT_TORCH))


def changed_module(code: dict[str, str]) -> str | None:
    """The first of these modules that is missing here, or has another digest."""
    for module, digest in code.items():
        path = _source_of(module)
        if path is None or files.digest(path) != digest:
            return module
    return None


def drop_stale_bytecode(modules: Iterable[str]) -> None:
    """Python overlooks an edit that keeps a file's size and falls in the same second."""
    for path in filter(None, map(_source_of, modules)):
        compiled = Path(importlib.util.cache_from_source(str(path)))
        with suppress(OSError):
            if compiled.stat().st_mtime_ns <= path.stat().st_mtime_ns:
                compiled.unlink()


def package_digest() -> str:
    """A digest of this package's own source, whatever its line ends."""
    parts = ("", ".baselines", ".agents", ".experiments")  # In a checkout they lie side by side.
    roots = [Path(str(importlib.import_module(_PACKAGE + part).__file__)).parent for part in parts]
    paths = {path.resolve() for root in roots for path in root.rglob("*.py")}
    contents = sorted(path.read_bytes().replace(b"\r\n", b"\n") for path in paths)
    return hashlib.sha256(b"".join(contents)).hexdigest()


def _source_of(module: str) -> Path | None:
    """The file that importing `module` would run."""
    top, *rest = module.split(".")
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    path = Path(spec.origin) if spec.origin and spec.has_location else None
    folders = [Path(folder) for folder in spec.submodule_search_locations or ()]
    for name in rest:
        endings = ("/__init__.py", *all_suffixes())
        candidates = (folder / f"{name}{ending}" for folder in folders for ending in endings)
        path = next(filter(Path.is_file, candidates), None)
        folders = [folder / name for folder in folders]
    return path if path is not None and path.is_file() else None


def _is_library(top: str, path: Path) -> bool:
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return is_installed or (top in sys.stdlib_module_names and path.is_relative_to(sys.base_prefix))


def _imports(module: str, path: Path) -> Iterator[str]:
    """Every name in the file's imports that could be a module."""
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):  # Compiled, or broken in a way that importing will report.
        return
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and node.args and isinstance(node.args[0], ast.Constant):
            function = getattr(node.func, "attr", getattr(node.func, "id", ""))
            if function in _IMPORTERS:
                name = str(node.args[0].value).partition(":")[0]
                with suppress(ImportError):
                    yield importlib.util.resolve_name(name, package)
