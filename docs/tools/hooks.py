"""Adds two pages to the site: the README as its home, and the reference of every public name."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import meetcuda


def on_files(files: Files, config: MkDocsConfig) -> Files:
    home = (Path(config.docs_dir).parent / "README.md").read_text().replace("](docs/", "](")
    public = (getattr(meetcuda, name) for name in meetcuda.__all__ if name != "__version__")
    entries = "".join(f"\n::: {thing.__module__}.{thing.__name__}\n" for thing in public)
    imports = (
        "The examples assume `import meetcuda`, `import numpy as np` and `import pandas as pd`."
    )
    for name, content in (
        ("index.md", home),
        ("reference.md", f"# Reference\n\n{imports}\n{entries}"),
    ):
        files.append(File.generated(config, name, content=content))
    return files
