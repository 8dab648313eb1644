"""Work out how a folder of images is laid out, and the size, channels and scale to read them at."""

import math
from dataclasses import replace

from trainables.config.task import Task
from trainables.errors import UserError
from trainables.survey.arrays import encode_pixels, scaled_pixels
from trainables.survey.census import CLEAR, COUNT_SHARES
from trainables.survey.findings import Encoding
from trainables.survey.narrowed import Narrowed
from trainables.survey.questions import Answers, Effort, Reading, counted, naming_price

SIZES = Effort(usual=0.003, most=0.03, rough=1 / 20, fine=1 / 500)
CHANNELS = Effort(usual=0.001, most=0.01, rough=1 / 30, fine=1 / 500)
# Each file is one of these, by its path alone: train/CLASS/…/x.png; any other image under a folder named
# like a set; CLASS/…/x.png; or else no image in a folder.
PLACES = ("train", "set", "class", "stray")


def find_layout(purse: Answers, notes: list[str]) -> Reading:
    """Whether the classes' folders are in train/ or in the root. The place of most files decides."""
    for share in COUNT_SHARES:
        mu = math.sqrt(share) * purse.budget.mu
        (counts,) = purse.counts("the layout of the folder", [{"as": "place", "among": list(PLACES)}], mu)
        (in_train, in_sets, in_classes, stray), noise = counts, 1 / mu
        if max(in_train, in_classes) > 10 * noise:
            break
    if stray > CLEAR * noise:
        if max(in_train, in_sets, in_classes) < CLEAR * noise:
            raise UserError(
                "Hardly any file is an image in a folder. Put each class's PNG or JPEG files in a folder of "
                "its name, or point dataset.path at a table's file."
            )
        notes.append(f"About {stray:,} files are not images in a class's folder, and are left out.")
    # A class may be called train or valid too, but then it holds pictures and no folders.
    has_sets = in_train > max(in_classes, CLEAR * noise)
    if has_sets and in_sets + in_classes > CLEAR * math.sqrt(2) * noise:
        notes.append("A fit reads the training folder alone, so the images in the others are ignored.")
    return {"classes_in": "train" if has_sets else "root"}


def encode_images(purse: Answers, task: Task, n: int) -> Encoding:
    spec, notes = task.dataset, list[str]()
    shape = [spec.channels or _channels(purse, n), *(spec.image_size or _size(purse, n, notes))]
    if spec.mean and spec.std:
        if not {len(spec.mean), len(spec.std)} <= {1, shape[0]}:
            raise UserError(
                f"dataset.mean and dataset.std each need one value, or one for each channel ({shape[0]})."
            )
        encoding = scaled_pixels(shape, spec.mean, spec.std)
    elif task.wants_pixels:
        encoding = scaled_pixels(shape, [0.0], [1.0])
    else:
        encoding = encode_pixels(Narrowed(purse, {"shape": shape}), shape, n)
    return replace(encoding, notes=notes)


def _channels(purse: Answers, n: int) -> int:
    """Colour loses nothing, so images are grey only if the counts show grey ones and no others."""
    histogram = {"as": "colour", "among": ["grey", "colour"]}
    ((grey, colour),), noise = counted(purse, "whether the images are grey", [histogram], CHANNELS, n)
    return 1 if colour < CLEAR * noise < grey else 3


def _size(purse: Answers, n: int, notes: list[str]) -> list[int]:
    """The most common size, once large images are scaled down."""
    price = naming_price(purse.budget, 1, SIZES, n)
    (counts,) = purse.common("the size of the images", [{"as": "size"}], price)
    if counts:
        return [int(side) for side in max(counts, key=counts.__getitem__).split("×")]
    side = purse.outline.details["longest_side"]
    notes.append(
        f"No size of image stands out from the noise, so all are made {side}×{side}. To choose, set "
        "dataset.image_size."
    )
    return [side, side]
