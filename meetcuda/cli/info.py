"""`meetcuda info`."""

import platform

from meetcuda.version import __version__


def info() -> None:
    """Say what was built and why, and what this machine can run."""
    import torch

    from meetcuda.backends.cuda import missing_for_cuda
    from meetcuda.backends.native import extension
    from meetcuda.limits import available_memory, core_count
    from meetcuda.parameters import PRESETS
    from meetcuda.rules import RULES
    from meetcuda.task.builtin import SCHEDULES

    print(f"meetcuda {__version__}, Python {platform.python_version()}, torch {torch.__version__}")
    free_gb = available_memory() / 1e9
    print(f"machine: {platform.machine()}, {core_count()} cores, {free_gb:.1f} GB free")
    built = extension()
    fastest, *others = built.instruction_sets()
    also = f" (also {', '.join(others)})" if others else ""
    print(f"CPU kernel: {fastest}{also}, built by compiler {built.compiler}")
    print(f"CUDA kernels: {'built' if built.cuda_built else 'not built'}: {built.cuda_note}")
    if missing := missing_for_cuda():
        print(f"GPU: none usable: {'; '.join(missing)}")
    for index in range(0 if missing else torch.cuda.device_count()):
        card = torch.cuda.get_device_properties(index)
        size = f"{card.total_memory / 1e9:.0f} GB"
        print(f"GPU cuda:{index}: {card.name}, sm_{card.major}{card.minor}, {size}")
    for title, names in (("rules", RULES), ("presets", PRESETS), ("schedules", SCHEDULES)):
        print(f"{title}: {', '.join(names)}")
