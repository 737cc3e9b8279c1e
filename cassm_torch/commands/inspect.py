"""`cassm-torch inspect`: what a file holds, and the `train` line that fits it."""

import re
import shlex
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from cassm_torch.data.readers.loading import describe


def run(config: DictConfig) -> None:
    path = Path(str(config.path)).expanduser()
    lines, overrides = describe(path)
    settings = {"path": str(path)} | {k.removeprefix("data."): v for k, v in overrides.items()}
    words = [shlex.quote(f"data.{key}={_literal(value)}") for key, value in settings.items()]
    print(path, *(f"  {line}" for line in lines), sep="\n")
    # `describe` writes in capitals what only the user can know.
    blanks = any(
        isinstance(value, str) and value.isupper() and key not in ("key", "series")
        for key, value in overrides.items()
    )
    print("\nTo fit it, fill in the capitals:" if blanks else "\nTo fit it:")
    print("  cassm-torch train data=file", *words)


def _literal(value: Any) -> str:
    """A value as Hydra reads it back."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_literal, value))}]"
    if not isinstance(value, str):
        return "null" if value is None else str(value)
    if re.fullmatch(r"[A-Za-z_/.][\w/.+-]*", value, re.ASCII):
        return value
    return '"' + value.replace('"', '\\"') + '"'
