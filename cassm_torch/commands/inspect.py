"""`cassm-torch inspect`: what a file holds, and the `train` line for each way to read it."""

from pathlib import Path

from omegaconf import DictConfig

from cassm_torch.commands.arguments import for_shell
from cassm_torch.data.readers.inventory import Reading, describe
from cassm_torch.data.readers.questions import UNKNOWN_BIN_SIZE


def run(config: DictConfig) -> None:
    path = Path(str(config.path)).expanduser()
    lines, readings = describe(path)
    print(path, *(f"  {line}" for line in lines), sep="\n")
    if any(UNKNOWN_BIN_SIZE.items() <= reading.options.items() for reading in readings):
        print(
            "\nThe file doesn't give its bin size, so data.bin_size=1 counts time in bins. Put the"
            "\nseconds from one bin to the next in its place. data.window=SECONDS cuts a long"
            "\nsession into trials."
        )
    if len(readings) > 1:
        print(f"\nThe file can be read in {len(readings)} ways. Choose the one that is right.")
    for reading in readings:
        settings = {"path": str(path)} | reading.options
        print(f"\nTo fit it{_as_what(reading)}:", *(f"  ({x})" for x in reading.notes), sep="\n")
        words = (for_shell(f"data.{key}", value) for key, value in settings.items())
        print("  cassm-torch train data=file", *words)


def _as_what(reading: Reading) -> str:
    if reading.shape is None:
        return ""
    return " as {:,} trial(s) x {:,} bins x {:,} neurons".format(*reading.shape)
