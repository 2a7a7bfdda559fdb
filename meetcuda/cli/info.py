"""`meetcuda info`."""

import platform
import re
from collections.abc import Iterator
from pathlib import Path

from meetcuda.version import __version__


def info() -> None:
    """Say what was built and why, and what this machine can run."""
    from meetcuda.model.parameters import PRESETS
    from meetcuda.model.rules import RULES
    from meetcuda.task.builtin import SCHEDULES

    for line in installation():  # if the kernel fails to load, the lines before it still help
        print(line, flush=True)
    for title, names in (("rules", RULES), ("presets", PRESETS), ("schedules", SCHEDULES)):
        print(f"{title}: {', '.join(names)}")


def installation() -> Iterator[str]:
    from meetcuda.extension import extension, load_torch
    from meetcuda.machine import available_memory, core_count

    torch = load_torch()
    yield f"meetcuda {__version__}, Python {platform.python_version()}, torch {torch.__version__}"
    free_gb = available_memory() / 1e9
    yield f"machine: {processor()}, {core_count()} cores, {free_gb:.1f} GB free"
    built = extension()
    fastest, *others = built.instruction_sets()
    also = f" (also {', '.join(others)})" if others else ""
    yield f"CPU kernel: {fastest}{also}, built by compiler {built.compiler}"
    yield f"CUDA kernels: {'built' if built.cuda_built else 'not built'}: {built.cuda_note}"
    yield from _gpus()


def processor() -> str:
    about = Path("/proc/cpuinfo")
    lines = about.read_text().splitlines() if about.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()


def _gpus() -> Iterator[str]:
    """A card is called usable only after it has run the kernels."""
    import torch

    from meetcuda.backends import cuda

    if missing := cuda.missing_for_cuda():
        # The line above has told why the kernels were not built.
        brief = (re.sub("(?<=were not built):.*", "", reason) for reason in missing)
        yield f"GPU: none usable: {'; and '.join(brief)}"
        return
    runtime, driver = (f"{number // 1000}.{number % 1000 // 10}" for number in cuda.cuda_versions())
    yield f"CUDA runtime {runtime}; the driver supports {driver}"
    for index in range(torch.cuda.device_count()):
        name = f"GPU cuda:{index}"
        try:
            card = torch.cuda.get_device_properties(index)
            name += f": {card.name}, sm_{card.major}{card.minor}, {card.total_memory / 1e9:.0f} GB"
            slow = sorted(cuda.cuda_backend(index).strided)
            yield f"{name}: usable" + (f"; strided for {', '.join(slow)}" if slow else "")
        except RuntimeError as error:
            yield f"{name}: not usable: {error}"
