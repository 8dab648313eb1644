"""Open a file or folder of unlabelled rows, as the kind of data that a model takes."""

import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from trainables.basics.spelling import listed
from trainables.datasets import npz
from trainables.datasets.folders import files_under
from trainables.datasets.images import SUFFIXES
from trainables.errors import UserError

ARRAY_SUFFIXES = (".npy", ".npz")


def is_array(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() in ARRAY_SUFFIXES


def is_image(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def find_images(path: Path) -> tuple[dict[str, Path], list[Path]]:
    """The images in a folder at any depth, or one image, by their names from there; and the other files."""
    if not path.is_dir():
        return {path.name: path}, []
    files = files_under(path)
    images = {file.relative_to(path).as_posix(): file for file in files if is_image(file)}
    if not images:
        raise UserError(f"{path} holds no image. Give a folder of PNG or JPEG files, or one file.")
    return images, [file for file in files if not is_image(file)]


def read_array(path: Path, named: Sequence[str] = ()) -> np.ndarray | dict[str, np.ndarray]:
    """An .npy file, or the inputs in an .npz file: those `named`, or its only array, or the one called x."""
    try:
        if path.suffix.lower() == ".npy":
            return np.lib.format.open_memmap(path, mode="r")  # it refuses pickled objects
        with zipfile.ZipFile(path) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist()]
            if named and set(named) <= set(names):
                return {name: npz._array(archive, path.name, name) for name in named}
            inputs = names if len(names) == 1 else [n for n in names if npz.ROLES.get(n.lower()) == "x"]
            if len(inputs) != 1:
                raise UserError(
                    f"{path.name} holds {listed(names, 10) or 'nothing'}. Save the rows to predict as its "
                    "only array, or call them x."
                )
            return npz._array(archive, path.name, inputs[0])
    except UserError:
        raise
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, KeyError) as error:
        raise UserError(
            f"{path.name} is not a readable array of numbers: {str(error).rstrip('.')}. "
            "Save it with numpy.save or numpy.savez."
        ) from None
