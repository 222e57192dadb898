"""Progress bars, which appear only on long work and only where somebody can see them."""

import os
import sys
from typing import Any


def progress(description: str, total: int | None, unit: str) -> Any:
    """Return a tqdm bar. `FASTFEM_PROGRESS=0` hides all bars and `=1` shows them in logs too."""
    setting = os.environ.get("FASTFEM_PROGRESS")
    notebook = "ipykernel" in sys.modules
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    hidden = setting == "0" or not (watched or setting == "1")
    from tqdm import tqdm

    return tqdm(desc=description, total=total, unit=unit, delay=2, leave=False, disable=hidden)
