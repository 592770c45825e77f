"""Has transformers and sentence-transformers save a tiny model of each family, and records its files and shapes in
test/fixtures/saved-layouts.json. Then records in test/fixtures/families.json what they compute once the tests have
filled those shapes with seeded values.

Usage: python test/reference/families.py
"""

import json
import subprocess
import tempfile
from pathlib import Path

import torch
import transformers
from safetensors import safe_open
from sentence_transformers import CrossEncoder, SentenceTransformer
from sentence_transformers.base.modules import Dense, Normalize, Transformer
from sentence_transformers.cross_encoder.modules import LogitScore
from sentence_transformers.sentence_transformer.modules import Pooling

from fixtures import ROOT, load_model, logits_of, significant, write_fixture, write_tiny_models
from gradients import gradients_of

# Byte 1 is RoBERTa's pad token. The last text passes every context.
TEXTS = ["A", "Five quick \x01 Zebras & a naïve fox.", "A word, and then another word. " * 8]
PAIRS = [["which?", TEXTS[1]], ["", "A"], ["short", TEXTS[2]], [TEXTS[2], "short"], [TEXTS[2] + "!", TEXTS[2]]]
PROMPTS = {"query": "ask: ", "document": "text: "}
TEMPLATE = (
    "{% for m in messages %}[{{ m.role }}]{{ m.content }}\n{% endfor %}{% if add_generation_prompt %}so:{% endif %}"
)

SIZES = {
    "vocab_size": 263,
    "hidden_size": 48,
    "intermediate_size": 76,
    "num_hidden_layers": 2,
    "num_attention_heads": 3,
}
ENCODER = SIZES | {"max_position_embeddings": 202}
DECODER = ENCODER | {"num_key_value_heads": 1, "bos_token_id": 256, "eos_token_id": 256, "pad_token_id": 256}
DISTILBERT = {
    "vocab_size": 263,
    "dim": 48,
    "hidden_dim": 76,
    "n_layers": 2,
    "n_heads": 3,
    "max_position_embeddings": 200,
}
QWEN3 = DECODER | {"head_dim": 8, "tie_word_embeddings": True}
WINDOWS = {"sliding_window": 9, "layer_types": ["sliding_attention", "full_attention"]}
GEMMA = DECODER | WINDOWS | {"head_dim": 20, "query_pre_attn_scalar": 11}
GEMMA_ROTARY = {
    "full_attention": {"rope_type": "linear", "factor": 4.0, "rope_theta": 500.0},
    "sliding_attention": {"rope_type": "default", "rope_theta": 30.0},
}
LONG_ROPE = {"rope_type": "longrope", "rope_theta": 100.0, "partial_rotary_factor": 0.75}
LONG_ROPE |= {"short_factor": [1.0, 1.1, 1.2, 1.3, 1.4, 1.5], "long_factor": [1.5, 2.0, 3.0, 4.0, 5.0, 6.0]}
VISION = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "image_size": 28}
LABELS = {"id2label": {0: "no", 1: "maybe", 2: "yes"}}
EXPERTS = DECODER | {"num_experts_per_tok": 2, "intermediate_size": 36}
MIXTRAL = EXPERTS | {"num_local_experts": 5, "sliding_window": 20}
QWEN3_MOE = EXPERTS | {"num_experts": 5, "moe_intermediate_size": 20, "head_dim": 8}
GPT_OSS = EXPERTS | WINDOWS | {"num_local_experts": 4, "head_dim": 12, "swiglu_limit": 1.5, "swiglu_alpha": 1.3}
HYBRID = DECODER | {"head_dim": 24, "layer_types": ["linear_attention", "full_attention"]}
HYBRID |= {
    "linear_num_key_heads": 2,
    "linear_key_head_dim": 10,
    "linear_num_value_heads": 4,
    "linear_value_head_dim": 18,
}
HYBRID_MOE = {key: value for key, value in HYBRID.items() if key != "intermediate_size"} | {"num_experts": 4}
HYBRID_MOE |= {"num_experts_per_tok": 2, "moe_intermediate_size": 20, "shared_expert_intermediate_size": 28}
SQUARE_HEADS = {"linear_key_head_dim": 64, "linear_value_head_dim": 64, "hidden_size": 64, "num_attention_heads": 4}
SQUARE_HEADS |= {"moe_intermediate_size": 32, "shared_expert_intermediate_size": 64}
HYBRID_VISION = {"depth": 1, "hidden_size": 8, "intermediate_size": 8, "num_heads": 1, "out_hidden_size": 48}
HYBRID_VISION |= {"patch_size": 2, "num_position_embeddings": 4}
GEMMA4 = DECODER | WINDOWS | {"head_dim": 8, "global_head_dim": 16, "vocab_size_per_layer_input": 263}
GEMMA4 |= {"hidden_size_per_layer_input": 10, "intermediate_size": 36}
SHARED_KEYS = {"num_hidden_layers": 4, "layer_types": WINDOWS["layer_types"] * 2, "num_kv_shared_layers": 2}
GEMMA4_MOE = GEMMA4 | {"enable_moe_block": True, "num_experts": 4, "top_k_experts": 2, "moe_intermediate_size": 20}
GEMMA4_MOE |= {"hidden_size_per_layer_input": 0, "attention_k_eq_v": True, "num_global_key_value_heads": 3}

DECODERS = {
    "phi3": ("Phi3ForCausalLM", DECODER | {"sliding_window": 20}),
    "phi3-long": ("Phi3ForCausalLM", DECODER | {"rope_parameters": LONG_ROPE, "original_max_position_embeddings": 40}),
    "gemma3": ("Gemma3ForCausalLM", GEMMA | {"rope_parameters": GEMMA_ROTARY}),
    "gemma3-capped": (
        "Gemma3ForCausalLM",
        GEMMA | {"final_logit_softcapping": 2.5, "attention_bias": True, "tie_word_embeddings": False},
    ),
    "gemma3-older-config": ("Gemma3ForCausalLM", GEMMA),
    "gemma3-multimodal": ("Gemma3ForConditionalGeneration", {"text_config": GEMMA, "vision_config": VISION}),
    "mixtral": ("MixtralForCausalLM", MIXTRAL),
    "mixtral-fused": ("MixtralForCausalLM", MIXTRAL | {"num_experts_per_tok": 3, "num_hidden_layers": 1}),
    "qwen3-moe": (
        "Qwen3MoeForCausalLM",
        QWEN3_MOE | {"num_hidden_layers": 4, "decoder_sparse_step": 2, "mlp_only_layers": [1], "attention_bias": True},
    ),
    "qwen3-moe-fused": ("Qwen3MoeForCausalLM", QWEN3_MOE | {"norm_topk_prob": True}),
    "gpt-oss": ("GptOssForCausalLM", GPT_OSS),
    "gpt-oss-mxfp4": ("GptOssForCausalLM", GPT_OSS | {"hidden_size": 64, "intermediate_size": 32}),
    "qwen3.5": ("Qwen3_5ForCausalLM", HYBRID | {"attention_bias": True, "tie_word_embeddings": True}),
    "qwen3.5-multimodal": (
        "Qwen3_5ForConditionalGeneration",
        {
            "text_config": HYBRID
            | {"layer_types": HYBRID["layer_types"][::-1], "linear_conv_kernel_dim": 2, "linear_key_head_dim": 18},
            "vision_config": HYBRID_VISION,
        },
    ),
    "qwen3.5-square-fused": ("Qwen3_5MoeForCausalLM", HYBRID_MOE | SQUARE_HEADS),
    "qwen3.5-moe": ("Qwen3_5MoeForCausalLM", HYBRID_MOE),
    "qwen3.5-moe-multimodal": (
        "Qwen3_5MoeForConditionalGeneration",
        {"text_config": HYBRID_MOE, "vision_config": HYBRID_VISION},
    ),
    "gemma4": (
        "Gemma4ForCausalLM",
        GEMMA4 | SHARED_KEYS | {"use_double_wide_mlp": True, "final_logit_softcapping": 2.5},
    ),
    "gemma4-moe": ("Gemma4ForCausalLM", GEMMA4_MOE),
    "gemma4-older-config": ("Gemma4ForCausalLM", GEMMA4_MOE),
    "gemma4-multimodal": (
        "Gemma4ForConditionalGeneration",
        {
            "text_config": GEMMA4,
            "vision_config": {"num_key_value_heads": 1, "head_dim": 8, "position_embedding_size": 4} | VISION,
        },
    ),
}
OLDER_GEMMA = {"sliding_window_pattern": 2, "rope_theta": 500.0, "rope_local_base_freq": 30.0}
OLDER_GEMMA |= {"rope_scaling": {"rope_type": "linear", "factor": 4.0}}

ENCODERS = {
    "roberta": ("RobertaForMaskedLM", ENCODER | {"type_vocab_size": 1}),
    "xlm-roberta": ("XLMRobertaModel", ENCODER | {"pad_token_id": 0, "hidden_act": "relu"}),
    "mpnet": ("MPNetModel", ENCODER),
    "distilbert": ("DistilBertForMaskedLM", DISTILBERT),
    "nomic": ("NomicBertModel", ENCODER | {"head_dim": 10}),
}

CLASSIFIERS = {
    "bert-reranker": ("BertForSequenceClassification", ENCODER | {"num_labels": 1}),
    "roberta-classifier": ("RobertaForSequenceClassification", ENCODER),
    "xlm-roberta-reranker": ("XLMRobertaForSequenceClassification", ENCODER | {"num_labels": 1, "type_vocab_size": 1}),
    "distilbert-classifier": ("DistilBertForSequenceClassification", DISTILBERT | LABELS),
    "mpnet-classifier": ("MPNetForSequenceClassification", ENCODER | LABELS),
    "nomic-classifier": ("NomicBertForSequenceClassification", ENCODER),
    "qwen3-classifier": ("Qwen3ForSequenceClassification", QWEN3 | LABELS),
}


def embedder(folder, pooling, *others, **settings):
    modules = [Transformer(folder, **settings), pooling, *others]
    return SentenceTransformer(modules=modules, prompts=PROMPTS, default_prompt_name="document")


def gemma_embedder(folder):
    pooling = Pooling(48, ("mean", "weightedmean", "cls"), include_prompt=False)
    dense = [
        Dense(144, 30, False, torch.nn.Identity()),
        Dense(30, 30, use_residual=True),
        Dense(30, 21, use_residual=True),
    ]
    return embedder(folder, pooling, *dense, Normalize())


def judge(folder):
    opens = {"chat_template": {"add_generation_prompt": True}}
    modules = [Transformer(folder, transformer_task="text-generation", processing_kwargs=opens), LogitScore(121, 110)]
    return CrossEncoder(modules=modules, prompts=PROMPTS, default_prompt_name="query")


# Each is saved once more, by sentence-transformers.
WRAPPED = {
    "qwen3-embedder": ("Qwen3Model", QWEN3, lambda folder: embedder(folder, Pooling(48, "lasttoken"), Normalize())),
    "qwen3-chat-embedder": ("Qwen3Model", QWEN3, lambda folder: embedder(folder, Pooling(48, "mean"))),
    "qwen3-untied-embedder": (
        "Qwen3Model",
        QWEN3 | {"tie_word_embeddings": False},
        lambda folder: embedder(folder, Pooling(48, "lasttoken")),
    ),
    "qwen3-two-way-embedder": (
        "Qwen3Model",
        QWEN3 | WINDOWS | {"is_causal": False, "use_sliding_window": True},
        lambda folder: embedder(folder, Pooling(48, "mean")),
    ),
    "gemma3-embedder": ("Gemma3TextModel", GEMMA | {"use_bidirectional_attention": True}, gemma_embedder),
    "bert-cross-encoder": (*CLASSIFIERS["bert-reranker"], CrossEncoder),
    "qwen3-chat-judge": ("Qwen3ForCausalLM", QWEN3, judge),
}


def save(folder, tokenizer_folder, class_name, settings, wrap=None):
    model_class = getattr(transformers, class_name)
    plain = folder.with_suffix(".plain") if wrap else folder
    model_class(model_class.config_class(**settings)).save_pretrained(
        plain, save_original_format="fused" not in folder.name
    )
    types = {"model_input_names": ["input_ids", "token_type_ids", "attention_mask"]}
    own = types if class_name.startswith(("Bert", "Nomic")) else {}
    own |= {"chat_template": TEMPLATE} if "-chat-" in folder.name else {}
    transformers.AutoTokenizer.from_pretrained(tokenizer_folder, model_max_length=200, **own).save_pretrained(plain)
    if wrap:
        wrap(str(plain)).save(str(folder), create_model_card=False)


def compact(content):
    return json.dumps(content, separators=(",", ":"))


def layout_of(folder):
    """JSON stays text, since JavaScript would turn 1.0 into 1, which transformers refuses."""
    files, tensors = {}, {}
    for path in sorted(folder.rglob("*.*")):
        name = str(path.relative_to(folder))
        if path.suffix == ".safetensors":
            with safe_open(path, "pt") as stored:
                tensors[name] = {key: stored.get_slice(key).get_shape() for key in stored.keys()}  # noqa: SIM118
        elif name != "tokenizer.json":
            files[name] = compact(json.loads(path.read_text())) if path.suffix == ".json" else path.read_text()
    return {"files": files, "tensors": tensors}


def edit_config(layout, dropped, added):
    kept = {key: value for key, value in json.loads(layout["files"]["config.json"]).items() if key not in dropped}
    layout["files"]["config.json"] = compact(kept | added)


def store_as_mxfp4(layout):
    """As OpenAI's checkpoints are. transformers writes that only on a GPU, but reads it anywhere."""
    edit_config(layout, (), {"quantization_config": {"quant_method": "mxfp4", "dequantize": True}})
    tensors = layout["tensors"]["model.safetensors"]
    for name in [name for name in tensors if ".experts." in name and name.endswith("_proj")]:
        experts, inputs, outputs = tensors.pop(name)
        tensors[f"{name}_scales"] = [experts, outputs, inputs // 32]
        tensors[f"{name}_blocks"] = [experts, outputs, inputs // 32, 16]


def rows(values):
    return [significant(row, 6) for row in values.reshape(len(values), -1).tolist()]


def of_decoder(folder, prompt):
    """The start of the prompt is within a long rotary scaling's original context, and generation crosses it."""
    model = load_model(folder).float()
    logits = torch.stack([logits_of(model, prompt[:40])[-1], logits_of(model, prompt)[5], logits_of(model, prompt)[-1]])
    ids = prompt[:34]
    for _ in range(12):
        ids = [*ids, logits_of(model, ids)[-1].argmax().item()]
    found = {"logits": rows(logits), "generated": ids[34:]}
    is_repeat = folder.name.endswith(("multimodal", "fused", "mxfp4", "gemma4-older-config"))
    return found if is_repeat else found | gradients_of(model, [prompt, prompt[::-1]])


def of_embedder(folder):
    model = SentenceTransformer(str(folder), device="cpu")
    found = {"vectors": rows(model.encode(TEXTS, batch_size=1))}
    if "config_sentence_transformers.json" in (path.name for path in folder.iterdir()):
        found["queries"] = rows(model.encode(TEXTS, batch_size=1, prompt_name="query"))
    return found


def of_classifier(folder):
    model = transformers.AutoModelForSequenceClassification.from_pretrained(folder).eval()
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    inputs = [[text] for text in TEXTS] + PAIRS
    batches = [tokenizer(*[[text] for text in texts], truncation=True, return_tensors="pt") for texts in inputs]
    logits = torch.cat([model(**batch).logits for batch in batches])
    return {"labels": list(model.config.id2label.values()), "logits": rows(logits)}


def of_cross_encoder(folder):
    scores = CrossEncoder(str(folder), device="cpu").predict(PAIRS, batch_size=1, activation_fn=torch.nn.Identity())
    return {"scores": significant(scores.tolist(), 6)}


if __name__ == "__main__":
    transformers.utils.logging.set_verbosity_error()
    transformers.utils.logging.disable_progress_bar()
    torch.set_grad_enabled(False)
    with tempfile.TemporaryDirectory() as temp:
        root = Path(temp)
        prompt = write_tiny_models(root / "tiny")["prompt"]
        layouts = {}
        for name, case in (DECODERS | ENCODERS | CLASSIFIERS | WRAPPED).items():
            save(root / name, root / "tiny" / "bert", *case)
            layouts[name] = layout_of(root / name)
        newer = ("rope_parameters", "layer_types", "_sliding_window_pattern")
        edit_config(layouts["gemma3-older-config"], newer, OLDER_GEMMA)
        older = {key: GEMMA4_MOE[key] for key in ("global_head_dim", "num_global_key_value_heads")}
        edit_config(layouts["gemma4-older-config"], ["per_layer_config"], older)
        store_as_mxfp4(layouts["gpt-oss-mxfp4"])
        write_fixture("saved-layouts.json", layouts)

        seeded = root / "seeded"
        subprocess.run(["npx", "tsx", "test/reference/write-layouts.ts", seeded], cwd=ROOT, check=True)
        embedders = [*ENCODERS, *(name for name in WRAPPED if name.endswith("embedder"))]
        fixture = {
            "inputs": {"texts": TEXTS, "pairs": PAIRS},
            "decoders": {name: of_decoder(seeded / name, prompt) for name in DECODERS},
            "embedders": {name: of_embedder(seeded / name) for name in embedders},
            "classifiers": {name: of_classifier(seeded / name) for name in CLASSIFIERS},
            "rerankers": {name: of_cross_encoder(seeded / name) for name in WRAPPED if name not in embedders},
        }
        write_fixture("families.json", fixture)
