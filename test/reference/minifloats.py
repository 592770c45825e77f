"""Records how ml_dtypes decodes every code and encodes every boundary, in test/fixtures/minifloats.json.

Encoding is monotonic, so it is given whole by the first FP32 bit pattern that gets each code.
"""

import ml_dtypes
import numpy as np

from fixtures import write_fixture

FORMATS = {
    "e4m3": ml_dtypes.float8_e4m3fn,
    "e4m3-ieee": ml_dtypes.float8_e4m3,
    "e5m2": ml_dtypes.float8_e5m2,
    "e3m4-ieee": ml_dtypes.float8_e3m4,
    "e3m2": ml_dtypes.float6_e3m2fn,
    "e2m3": ml_dtypes.float6_e2m3fn,
    "e2m1": ml_dtypes.float4_e2m1fn,
}
INFINITY, NAN, SIGN = 0x7F800000, 0x7FC00000, 0x80000000


def record(dtype):
    def encode(patterns):
        return np.asarray(patterns, np.uint32).view(np.float32).astype(dtype).view(np.uint8)

    codes = np.arange(1, encode([INFINITY])[0] + 1)
    below, first = np.zeros_like(codes), np.full_like(codes, INFINITY)
    while (first - below > 1).any():
        middle = (below + first) // 2
        reached = encode(middle) >= codes
        below, first = np.where(reached, below, middle), np.where(reached, middle, first)
    patterns = np.concatenate([[0, 1, INFINITY - 1, INFINITY], below, first])
    values = np.arange(2 ** ml_dtypes.finfo(dtype).bits, dtype=np.uint8).view(dtype).astype(np.float32)
    if np.isnan(values).any():
        patterns = np.append(patterns, NAN)
    patterns = np.concatenate([patterns, patterns + SIGN])
    return {
        "values": [repr(value) for value in values.tolist()],
        "patterns": patterns.tolist(),
        "codes": encode(patterns).tolist(),
    }


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        write_fixture("minifloats.json", {name: record(dtype) for name, dtype in FORMATS.items()})
