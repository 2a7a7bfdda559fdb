"""Loads the compiled CPU module, which registers the ops."""

import importlib
from functools import cache
from pathlib import Path
from types import ModuleType

from meetcuda.errors import BackendError


@cache
def extension() -> ModuleType:
    import torch  # the module links to its libraries

    try:
        module = importlib.import_module("meetcuda._cpu")
    except ImportError as error:
        raise BackendError(
            f"the compiled kernel failed to load: {error}. {_remedy()}, or ask for the much "
            "slower backend 'reference'"
        ) from error
    for op in ("run_program", "step", "run_readouts"):
        # The ops only write into their arguments, so tracing has nothing to infer.
        torch.library.register_fake(f"meetcuda::{op}", lambda *arguments, **keywords: None)
    return module


def _remedy() -> str:
    package = Path(__file__).parent
    if (package.parent / "setup.py").exists() and not any(package.glob("_cpu*")):
        return (
            f"meetcuda was imported from the source folder {package.parent}, which is not built "
            "and hides any installed copy. Start Python in another folder, run `pip install -e .` "
            "in that one"
        )
    return f"Install the copy in {package} again, with the torch that you use now"
