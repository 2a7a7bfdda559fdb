"""Loads the compiled CPU module, which registers the ops, or says why it cannot be loaded."""

import importlib
import re
import sys
from functools import cache
from pathlib import Path
from types import ModuleType

from meetcuda.errors import BackendError
from meetcuda.version import __version__

PACKAGE = Path(__file__).parent
LEAST_TORCH = (2, 10)


def load_torch() -> ModuleType:
    try:
        return importlib.import_module("torch")
    except (ImportError, OSError) as error:
        raise BackendError(
            f"PyTorch failed to load ({error}); {loading_remedy(error, 'install torch again')}"
        ) from error


@cache
def extension() -> ModuleType:
    torch = load_torch()  # the module links to its libraries
    if tuple(map(int, re.findall(r"\d+", torch.__version__)[:2])) < LEAST_TORCH:
        raise BackendError(
            f"the compiled kernel cannot run with torch {torch.__version__}; install torch "
            f"{LEAST_TORCH[0]}.{LEAST_TORCH[1]} or later"
        )
    try:
        module = importlib.import_module("meetcuda._cpu")
    except ImportError as error:
        remedy = loading_remedy(error, _rebuilding())
        raise BackendError(
            f"the compiled kernel failed to load ({error}); {remedy}, or ask for the much slower "
            "backend 'reference'"
        ) from error
    if (built_for := getattr(module, "version", "0.3.0")) != __version__:
        raise BackendError(
            f"the compiled kernel is left from an earlier install ({built_for}), and this is "
            f"meetcuda {__version__}; {_rebuilding()}"
        )
    for op in ("run_program", "step", "run_readouts"):
        # The ops only write into their arguments, so tracing has nothing to infer.
        torch.library.register_fake(f"meetcuda::{op}", lambda *arguments, **keywords: None)
    from meetcuda.op_writes import track_writes  # it imports torch

    track_writes()
    return module


def loading_remedy(error: Exception, otherwise: str) -> str:
    """What to do about a complaint of the system's loader."""
    said = str(error)
    if re.search("GLIBCXX_|CXXABI_|GCC_|undefined symbol: _ZN?K?(St|10__cxxabi)", said):
        cause = "it needs the C++ library of the compiler that built it, so"
        if sys.base_prefix in said and Path(sys.base_prefix, "conda-meta").is_dir():
            # Conda's Python prefers its own library to any in LD_LIBRARY_PATH.
            return f"{cause} run `conda install -c conda-forge libstdcxx-ng`"
        return (
            f"{cause} load that compiler's module before you start Python, or put the folder of "
            "its libstdc++.so.6 in LD_LIBRARY_PATH"
        )
    if "GLIBC_" in said:
        return "it was built on a newer Linux than this one, so install it again on this machine"
    if "failed to map segment" in said:
        return (
            "either memory is short, or this disk forbids programs and you must install elsewhere"
        )
    if re.search("undefined symbol: (aoti_)?torch_", said):
        return "it was built with another torch, so install meetcuda again with this one"
    return otherwise


def _rebuilding() -> str:
    source, built = PACKAGE.parent, sorted(PACKAGE.glob("_cpu*"))
    if not (source / "setup.py").exists():
        return "install meetcuda again, with this Python and on this machine"
    if built:
        return f"run `pip install -e .` again in {source}, with this Python and on this machine"
    return (
        f"meetcuda was imported from the source folder {source}, which is not built and hides any "
        "installed copy, so start Python in another folder or run `pip install -e .` in that one"
    )
