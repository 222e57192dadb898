"""Progress bars, which appear only on long work and only where somebody can see them."""

import os
import sys
from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any

_HIDDEN = nullcontext(SimpleNamespace(update=lambda count=1: None))


def progress(description: str, total: int | None, unit: str) -> Any:
    """Return a bar to enter. `FASTFEM_PROGRESS=0` hides all, and `=1` shows them in logs too."""
    setting = os.environ.get("FASTFEM_PROGRESS")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if setting == "0" or not (watched or setting == "1"):
        return _HIDDEN
    from tqdm import tqdm

    return tqdm(desc=description, total=total, unit=unit, delay=2, leave=False)
