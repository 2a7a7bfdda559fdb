"""A spiking reservoir that learns what will happen, when, and how likely."""

import lazy_loader

from meetcuda.released.paths import keep_old_paths

# __init__.pyi lists the names. Each is imported on first use, so that `meetcuda --help` does not
# wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

keep_old_paths()
