"""Writes a chain of 4096 x 4096 MatMulNBits products with 4-bit weights and INT8 arithmetic.

Usage: make_onnx.py PATH BLOCK_SIZE PRODUCTS
"""

import sys

import numpy as np
import onnx
from onnx import helper, numpy_helper

SIZE = 4096

if __name__ == "__main__":
    path, block_size, products = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    random = np.random.default_rng(0)
    nodes, weights = [], []
    for index in range(products):
        blocks = (SIZE, SIZE // block_size)
        low, high = random.integers(1, 16, (2, *blocks, block_size // 2), dtype=np.uint8)
        # Codes from -7 to 7 have a deviation of 4.32, so these scales keep the values' size along the chain.
        scales = (random.uniform(0.9, 1.1, blocks) / (4.32 * SIZE**0.5)).astype(np.float32)
        weights += [
            numpy_helper.from_array(low | high << 4, f"codes{index}"),
            numpy_helper.from_array(scales, f"scales{index}"),
        ]
        settings = {"K": SIZE, "N": SIZE, "bits": 4, "block_size": block_size, "accuracy_level": 4}
        inputs = [f"x{index}", f"codes{index}", f"scales{index}"]
        nodes.append(helper.make_node("MatMulNBits", inputs, [f"x{index + 1}"], domain="com.microsoft", **settings))
    first, last = (
        helper.make_tensor_value_info(f"x{end}", onnx.TensorProto.FLOAT, ["tokens", SIZE]) for end in (0, products)
    )
    versions = [helper.make_opsetid("", 21), helper.make_opsetid("com.microsoft", 1)]
    onnx.save(
        helper.make_model(
            helper.make_graph(nodes, "chain", [first], [last], weights), opset_imports=versions, ir_version=10
        ),
        path,
    )
