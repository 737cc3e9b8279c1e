"""Which format a file or a folder has."""

import os
from pathlib import Path

import h5py

from cassm_torch.data.readers.array_files import refuse_pointer
from cassm_torch.data.readers.pipelines.alf import alf_file
from cassm_torch.data.readers.pipelines.suite2p import plane_folders
from cassm_torch.data.readers.questions import Question
from cassm_torch.data.readers.tables.workbooks import WORKBOOKS
from cassm_torch.errors import InputError, MissingFileError

TABLES = (".csv", ".tsv", ".txt", ".dat", ".tab", *WORKBOOKS)
ARRAYS = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")


def identify(path: str | os.PathLike[str]) -> tuple[Path, str]:
    """The path to read, and one of NWB, array, table, suite2p, Phy and ALF."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not {path!r}.")
    path = Path(path).expanduser()
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        raise MissingFileError(f"{path} doesn't exist. Check the path.")
    if path.is_dir():
        return _identify_folder(path)
    refuse_pointer(path)
    suffix = path.suffix.lower()
    if suffix == ".nwb":
        return path, "NWB"
    if suffix in TABLES:
        return path, "table"
    if suffix in (".npy", ".npz", ".mat"):
        return path, "array"
    try:
        with h5py.File(path, "r") as file:
            return path, "NWB" if "nwb_version" in {*file, *file.attrs} else "array"
    except OSError as error:
        if suffix in ARRAYS:
            raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from None
    raise InputError(
        f"{path} has no known format. Give a .nwb, .npy, .npz, .h5, .mat, .csv, .tsv, .txt or "
        ".xlsx file, or a suite2p, Phy or ALF folder."
    )


def folder_kind(folder: Path) -> str | None:
    if (folder / "spike_times.npy").exists():
        return "Phy"
    if plane_folders(folder):
        return "suite2p"
    return "ALF" if alf_file(folder, "spikes.times") else None


def _identify_folder(path: Path) -> tuple[Path, str]:
    if kind := folder_kind(path):
        return path, kind
    inside: list[Path] = []
    for pattern in ("*/", "*/*/", "*/*/*/"):  # as deep as alf/probe00/sorter
        folders = (x for x in sorted(path.glob(pattern)) if os.access(x, os.R_OK | os.X_OK))
        inside = inside or [folder for folder in folders if folder.is_dir() and folder_kind(folder)]
    files = [x for x in sorted(path.glob("*")) if x.suffix.lower() in (".nwb", *TABLES, *ARRAYS)]
    found = [str(item) for item in (inside or files)[:8]]
    raise Question(
        f"{path} is a folder with none of suite2p's F.npy, Phy's spike_times.npy and ALF's "
        f"spikes.times.npy. Give {'one of: ' + ', '.join(found) if found else 'a file'}.",
        [{"path": name} for name in found if inside],
    )
