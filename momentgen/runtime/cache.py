"""Finding kernel modules: committed, in the user's cache, or generated on the spot.

The cache takes no lock. Files appear by atomic rename and end with their own checksum, so
racing writers agree, a killed writer leaves nothing that is read, and damage is noticed.
"""

import atexit
import hashlib
import importlib.util
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType

from .files import write_atomically
from .jit import notice

_PACKAGE = Path(__file__).parents[1]
# Inside the package in a wheel, beside it in a checkout.
COMMITTED = next(
    (folder for folder in [_PACKAGE / "generated"] if folder.is_dir()),
    _PACKAGE.parent / "generated",
)
_SEAL = "# sha256 "


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def committed_module(name: str) -> ModuleType | None:
    path = COMMITTED / f"{name}.py"
    return _import(path, path.read_text(encoding="utf-8")) if path.is_file() else None


def cached_module(name: str, description: str, generate: Callable[[], str]) -> ModuleType:
    path = _cache_folder() / f"{name}_{_generator_digest()[:16]}.py"
    text = _read_sealed(path)
    if text is None:
        notice(f"generating kernels for {description} (first use only; cached in {path.parent})")
        body = generate()
        text = f"{body}{_SEAL}{digest(body)}\n"
        try:
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            if _read_sealed(path) != text:
                write_atomically(path, text)
        except OSError:
            notice(f"{path.parent} is not writable; set CCRM_CACHE_DIR to keep kernels")
            with suppress(OSError):  # with no room anywhere, the module runs from its text alone
                path = _scratch_folder() / path.name
                write_atomically(path, text)
    return _import(path, text)


def _cache_folder() -> Path:
    if chosen := os.environ.get("CCRM_CACHE_DIR"):
        return Path(chosen).expanduser().absolute()
    import platformdirs

    return platformdirs.user_cache_path("ccrm")


@cache
def _scratch_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="ccrm-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@cache
def _generator_digest() -> str:
    return digest("".join(p.read_text(encoding="utf-8") for p in sorted(_PACKAGE.rglob("*.py"))))


def _read_sealed(path: Path) -> str | None:
    try:
        text = path.read_text(encoding="utf-8")
    except (OSError, UnicodeDecodeError):
        return None
    body, _, seal = text.rpartition(_SEAL)
    return text if seal == digest(body) + "\n" else None


def _import(path: Path, text: str) -> ModuleType:
    # numba's cache finds a module by name, so the name is stable and registered before it runs.
    name = f"_momentgen_{path.stem}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    vars(module)["SOURCE_DIGEST"] = digest(text)  # ties its machine code to this text
    exec(compile(text, str(path), "exec"), module.__dict__)
    return module
