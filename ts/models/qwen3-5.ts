// Qwen3.5's text models, dense or with experts. Most of their decoder layers have a gated delta rule in place of attention.
import { z } from 'zod';
import { LIMITS } from '../common/limits.js';
import type { Architecture, Graph, Value } from '../runtime/graph.js';
import { accountForConfig, namesIn, ROUTER_TRAINING } from './common-fields.js';
import * as common from './config.js';
import { decoderEnds } from './heads.js';
import { expertMlps, gatedMlp, project, projectPrecisely } from './parts.js';
import { readRotary, ROTARY_FIELDS } from './rotary.js';

const schema = z.object({
  vocab_size: common.vocabulary,
  hidden_size: common.width,
  num_hidden_layers: common.depth,
  num_attention_heads: common.width,
  num_key_value_heads: common.width,
  head_dim: common.width.default(256),
  max_position_embeddings: common.contextLength.default(32768),
  hidden_act: z.string().default('silu'),
  rms_norm_eps: common.epsilon.default(1e-6),
  attention_bias: z.boolean().default(false),
  tie_word_embeddings: z.boolean().default(false),
  layer_types: z.array(z.string()).nullish(),
  full_attention_interval: z.int().min(1).default(4),
  linear_conv_kernel_dim: z.int().min(1).max(LIMITS.taps).default(4),
  linear_key_head_dim: common.width.default(128),
  linear_value_head_dim: common.width.default(128),
  linear_num_key_heads: common.width.default(16),
  linear_num_value_heads: common.width.default(32),
  intermediate_size: common.width.default(12288),
});

const expertSchema = z.object({
  moe_intermediate_size: common.width.default(512),
  shared_expert_intermediate_size: common.width.default(512),
  num_experts: common.experts.default(256),
  num_experts_per_tok: common.experts.default(8),
});

/** The last two are of a head that drafts tokens, which transformers leaves out too. */
const HARMLESS = namesIn(
  'attention_dropout mamba_ssm_dtype mtp_num_hidden_layers mtp_use_dedicated_embeddings',
);

/** Of the lengths that the delta rule divides its queries and keys by. */
const LENGTH_EPSILON = 1e-6;

export function qwen35(source: common.ModelSource, hasExperts: boolean): Architecture {
  const config = common.parseConfig(source, schema);
  const sparse = hasExperts ? common.parseConfig(source, expertSchema) : undefined;
  accountForConfig(source, 'decoder', {
    accounted: [
      ...Object.keys({ ...schema.shape, ...sparse }),
      ...ROTARY_FIELDS,
      ...ROUTER_TRAINING,
      ...HARMLESS,
    ],
    idle: { attn_output_gate: [true], mlp_only_layers: [[]] },
  });
  const {
    num_attention_heads: heads,
    num_key_value_heads: keyHeads,
    head_dim: headSize,
    rms_norm_eps: epsilon,
  } = config;
  const {
    linear_key_head_dim: keySize,
    linear_value_head_dim: valueSize,
    linear_num_value_heads: valueHeads,
  } = config;
  common.checkHeads(source, headSize, heads, keyHeads);
  for (const size of [keySize, valueSize])
    common.checkHeads(source, size, valueHeads, config.linear_num_key_heads);
  if (sparse)
    common.checkExperts(source, sparse.num_experts, sparse.num_experts_per_tok, config.num_hidden_layers);
  const { rotary, context } = readRotary(source, headSize, config.max_position_embeddings, {
    partial: 0.25,
    // They share the pairs out among an image's three positions, which are equal for text.
    harmless: ['mrope_section', 'mrope_interleaved'],
  });
  const activation = common.activationFunction(source, config.hidden_act);
  const recurs = common.layersOfKind(
    source,
    config,
    'linear_attention',
    (index) => (index + 1) % config.full_attention_interval > 0,
  );
  const { root, ...ends } = decoderEnds(source, config, { norm: 'offsetRmsNorm' });

  function attention(graph: Graph, x: Value, name: string): Value {
    const bias = config.attention_bias;
    const both = project(graph, x, `${name}.q_proj`, 2 * heads * headSize, bias);
    const keys = project(graph, x, `${name}.k_proj`, keyHeads * headSize, bias);
    const values = project(graph, x, `${name}.v_proj`, keyHeads * headSize, bias);
    // Each head's query is followed by its gate.
    const half = (which: number): Value =>
      graph.join(
        Array.from({ length: heads }, (_, head) =>
          graph.columns(both, (2 * head + which) * headSize, headSize),
        ),
      );
    const mixed = graph.attention(
      graph.offsetRmsNorm(half(0), `${name}.q_norm`, epsilon, headSize),
      graph.offsetRmsNorm(keys, `${name}.k_norm`, epsilon, headSize),
      values,
      { name, headSize, scale: headSize ** -0.5, rotary },
    );
    return project(graph, graph.activate(half(1), 'sigmoid', mixed), `${name}.o_proj`, x.width, bias);
  }

  function deltaNet(graph: Graph, x: Value, name: string): Value {
    const [keyWidth, valueWidth] = [config.linear_num_key_heads * keySize, valueHeads * valueSize];
    const all = project(graph, x, `${name}.in_proj_qkv`, 2 * keyWidth + valueWidth, false);
    const gate = project(graph, x, `${name}.in_proj_z`, valueWidth, false);
    const steps = projectPrecisely(graph, x, `${name}.in_proj_a`, valueHeads);
    const strengths = graph.activate(projectPrecisely(graph, x, `${name}.in_proj_b`, valueHeads), 'sigmoid');
    const mixed = graph.activate(
      graph.convolve(all, `${name}.conv1d`, config.linear_conv_kernel_dim),
      activation,
    );
    const ofLength = (first: number, length: number): Value =>
      graph.scale(
        graph.plainNorm(graph.columns(mixed, first, keyWidth), LENGTH_EPSILON / keySize, keySize),
        length / Math.sqrt(keySize),
      );
    const read = graph.deltaRule(
      [
        ofLength(0, keySize ** -0.5),
        ofLength(keyWidth, 1),
        graph.columns(mixed, 2 * keyWidth, valueWidth),
        steps,
        strengths,
      ],
      { keySize, valueSize, logRates: `${name}.A_log`, stepBiases: `${name}.dt_bias` },
    );
    const gated = graph.activate(gate, 'silu', graph.rmsNorm(read, `${name}.norm`, epsilon, valueSize));
    return project(graph, gated, `${name}.out_proj`, x.width, false);
  }

  function addMlp(graph: Graph, stream: Value, x: Value, name: string): Value {
    if (!sparse)
      return graph.add(stream, gatedMlp(graph, x, name, { inner: config.intermediate_size, activation }));
    const logits = projectPrecisely(graph, x, `${name}.gate`, sparse.num_experts);
    const share = graph.activate(projectPrecisely(graph, x, `${name}.shared_expert_gate`, 1), 'sigmoid');
    const weights = graph.route(logits, { chosen: sparse.num_experts_per_tok, normalized: true });
    const [ofAll, settings] = [
      `${name}.shared_expert`,
      { inner: sparse.shared_expert_intermediate_size, activation },
    ];
    const withShared = graph.add(
      stream,
      graph.experts(x, share, (own, input) => gatedMlp(own, input, ofAll, settings, ofAll)),
    );
    return graph.add(
      withShared,
      expertMlps(graph, x, weights, `${name}.experts`, { inner: sparse.moe_intermediate_size, activation }),
    );
  }

  return {
    ...ends,
    context,
    transformerLayer(graph: Graph, hidden: Value, index: number): Value {
      const name = `${root}layers.${index}`;
      const x = graph.offsetRmsNorm(hidden, `${name}.input_layernorm`, epsilon);
      const mixed = recurs[index]
        ? deltaNet(graph, x, `${name}.linear_attn`)
        : attention(graph, x, `${name}.self_attn`);
      const stream = graph.add(hidden, mixed);
      return addMlp(
        graph,
        stream,
        graph.offsetRmsNorm(stream, `${name}.post_attention_layernorm`, epsilon),
        `${name}.mlp`,
      );
    },
  };
}
