"""Times ONNX Runtime's INT8 models of an image classifier, a line of JSON for each request.

Usage: onnx_vision_worker.py MODEL FOLDER, where FOLDER keeps the models that it makes.
"""

import contextlib
import functools
import json
import sys
import time
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnxruntime import quantization

MODEL, FOLDER = sys.argv[1], Path(sys.argv[2])


def pictures(count):
    """Speed does not depend on the values, or on the scales that calibration finds in them."""
    return {"pixels": np.random.default_rng(0).standard_normal((count, 3, 224, 224), dtype=np.float32)}


class Calibration(quantization.CalibrationDataReader):
    def __init__(self):
        self.batches = iter([pictures(1)])

    def get_next(self):
        return next(self.batches, None)


def export(path):
    import torch
    from transformers import AutoModelForImageClassification

    model = AutoModelForImageClassification.from_pretrained(MODEL, attn_implementation="eager").eval()
    example = (torch.from_numpy(pictures(2)["pixels"]),)
    plain = path.with_name("plain.onnx")
    torch.onnx.export(model, example, plain, input_names=["pixels"], dynamic_axes={"pixels": [0]}, dynamo=False)
    if model.config.model_type == "resnet":
        quantization.quant_pre_process(plain, path, skip_symbolic_shape=True)
    else:
        from onnxruntime.transformers.optimizer import optimize_model

        sizes = {"num_heads": model.config.num_attention_heads, "hidden_size": model.config.hidden_size}
        optimize_model(str(plain), "vit", **sizes).save_model_to_file(str(path))
    plain.unlink()


def model_path(kind):
    path, floats = FOLDER / f"{kind}.onnx", FOLDER / "float.onnx"
    if not floats.exists():
        export(floats)
    if path.exists():
        return path
    extra = {"extra_options": {"DefaultTensorType": 1}}
    # A transformer's fused norms and activations stay in floats. Only dynamic quantization can take its attention.
    if any(node.op_type == "MatMul" for node in onnx.load(floats).graph.node):
        extra["op_types_to_quantize"] = ["MatMul", "Attention"] if kind == "dynamic" else ["MatMul"]
    if kind == "dynamic":
        quantization.quantize_dynamic(floats, path, **extra)
    else:
        form = quantization.QuantFormat.QDQ if kind == "static-qdq" else quantization.QuantFormat.QOperator
        types = {"activation_type": quantization.QuantType.QUInt8, "weight_type": quantization.QuantType.QInt8}
        quantization.quantize_static(floats, path, Calibration(), quant_format=form, **types, **extra)
    return path


@functools.lru_cache(1)
def session(kind, threads, spins):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.add_session_config_entry("session.intra_op.allow_spinning", str(int(spins)))
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return onnxruntime.InferenceSession(model_path(kind), options)


def rate(setting, threads, batch, passes):
    own, given = session(setting["kind"], threads, setting["spins"]), pictures(batch)
    own.run(None, given)
    start = time.perf_counter()
    for _ in range(passes):
        own.run(None, given)
    return batch * passes / (time.perf_counter() - start)


if __name__ == "__main__":
    for line in sys.stdin:
        with contextlib.redirect_stdout(sys.stderr):
            answer = rate(**json.loads(line))
        print(json.dumps(answer), flush=True)
