"""The error that each 4-bit grid adds to a layer's outputs, with `default`'s transforms, simulated in floats.

Usage: activation_grids.py FOLDER, where FOLDER is what paper_layers.py wrote. It prints the means over the layers.
"""

import json
import sys
from pathlib import Path

import numpy as np
import torch

from paper_layers import E2M1, largest, relative_error, rotated, to_fp4, to_integers


def in_groups(size, rounding):
    return lambda x: rounding(x.reshape(len(x), -1, size)).reshape(x.shape)


def whole_multiples(groups):
    """lowbit's: a group's scale is 1 to 18 times its token's, so that all levels fit INT8."""
    unit = largest(largest(groups), 1) / 18
    return to_integers(groups, (largest(groups) / unit).ceil() * unit / 7)


def nvfp4(groups):
    unit = largest(largest(groups), 1) / 448
    return to_fp4(groups, E2M1, (largest(groups) / unit).to(torch.float8_e4m3fn).float() * unit)


def mxfp4(groups):
    return to_fp4(groups, E2M1, 1.5 * largest(groups).log2().floor().exp2())


GRIDS = {
    "INT4 for each token, ratio 0.75": lambda x: to_integers(x, 0.75 * largest(x) / 7),
    "E2M1 for each token": lambda x: to_fp4(x, E2M1, largest(x)),
    "MXFP4": in_groups(32, mxfp4),
    "NVFP4": in_groups(16, nvfp4),
    "INT4 in groups of 16": in_groups(16, whole_multiples),
}


def main(folder):
    torch.manual_seed(0)
    errors = {name: [] for name in GRIDS}
    for layer, fields in json.loads(Path(folder, "errors.json").read_text()).items():
        signs = torch.randint(2, (fields["width"],)) * 2.0 - 1
        weights, calibration, x = (
            torch.from_numpy(np.fromfile(Path(folder, f"{layer}.{part}"), "f4")).view(-1, len(signs))
            for part in ("weights", "calibration", "inputs")
        )
        squares = calibration.square().mean(0)
        factors = (squares / squares.median()).clamp_min(1 / 16) ** (1 / 8)
        weights, x = rotated(weights * factors, signs), rotated(x / factors, signs)
        for name, rounding in GRIDS.items():
            errors[name].append(relative_error(rounding(x) @ weights.T, x @ weights.T))
    for name, own in errors.items():
        print(f"{name}: {np.mean(own):.2%}")


if __name__ == "__main__":
    main(sys.argv[1])
