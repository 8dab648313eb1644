import os

import numpy as np
from PIL import Image

from trainables.purse import image_files


def test_a_decoder_in_c_says_nothing_of_a_damaged_file(tmp_path, capfd):
    pixels, path = np.random.default_rng(0).integers(0, 9, (200, 200), dtype=np.uint8), tmp_path / "scan.tif"
    Image.fromarray(pixels).save(path, compression="tiff_lzw")
    sound = path.read_bytes()
    (tmp_path / "damaged.tif").write_bytes(sound[:20] + b"\xff" * 380 + sound[400:])
    assert image_files.natural_shapes(image_files.files_in(tmp_path)).tolist() == [[0, 0, 0], [1, 200, 200]]
    os.write(2, b"afterwards")
    assert capfd.readouterr().err == "afterwards"
