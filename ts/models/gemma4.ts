// Gemma 4's text model. Two things travel beside the residual stream: an embedding for each decoder layer, and the keys
// and values that the last decoder layers share with earlier ones.
import { sumOf } from '../common/numbers.js';
import type { Architecture, Graph, Layer, Value } from '../runtime/graph.js';
import * as common from './config.js';
import { readGemma4Config } from './gemma4-config.js';
import { decoderEnds } from './heads.js';
import { expertMlps, gatedMlp, project, projectPrecisely } from './parts.js';

export function gemma4(source: common.ModelSource): Architecture {
  const config = readGemma4Config(source);
  const {
    hidden_size: width,
    hidden_size_per_layer_input: perLayer,
    rms_norm_eps: epsilon,
    attentions,
    experts,
  } = config;
  const activation = common.activationFunction(source, config.hidden_activation);
  const { root, ...ends } = decoderEnds(source, config, { cap: config.final_logit_softcapping ?? undefined });

  const lenders = [...attentions.keys()].filter((index) =>
    attentions.slice(index + 1).some(({ owner }) => owner === index),
  );
  /** What is carried after so many attentions: the stream, the embeddings, and each lender's keys and values. */
  const carriedWidths = (done: number): number[] => [
    width,
    ...(perLayer > 0 ? [perLayer * ends.depth] : []),
    ...lenders.flatMap((index) =>
      Array<number>(index < done ? 2 : 0).fill(attentions[index]!.keyHeads * attentions[index]!.headSize),
    ),
  ];
  const total = sumOf(carriedWidths(ends.depth), (own) => own);

  function takeOut(graph: Graph, carried: Value, done: number): [Value, ...Value[]] {
    let end = 0;
    return carriedWidths(done).map((own) => graph.columns(carried, (end += own) - own, own)) as [Value];
  }

  function embed(graph: Graph): Value {
    const x = graph.scale(ends.embed(graph), Math.sqrt(width));
    if (perLayer === 0) return graph.carry([x], total);
    const [outputs, inputs] = [config.vocab_size_per_layer_input, perLayer * ends.depth];
    const table: Layer = { name: `${root}embed_tokens_per_layer`, outputs, inputs, role: 'embedding' };
    const projected = graph.scale(
      project(graph, x, `${root}per_layer_model_projection`, inputs, false),
      width ** -0.5,
    );
    const normed = graph.rmsNorm(projected, `${root}per_layer_projection_norm`, epsilon, perLayer);
    const sum = graph.add(normed, graph.scale(graph.embed(table), Math.sqrt(perLayer)));
    return graph.carry([x, graph.scale(sum, Math.SQRT1_2)], total);
  }

  /** A lender appends its keys and values to `beside`. */
  function attention(graph: Graph, x: Value, index: number, beside: Value[]): Value {
    const { headSize, keyHeads, window, rotary, owner } = attentions[index]!;
    const name = `${root}layers.${index}.self_attn`;
    const apply = (part: string, heads: number): Value =>
      project(graph, x, `${name}.${part}`, heads * headSize, config.attention_bias);
    const queries = apply('q_proj', config.num_attention_heads);
    const place = Number(perLayer > 0) + 2 * lenders.indexOf(owner);
    let cached = beside.slice(place, place + 2);
    if (owner === index) {
      const keys = apply('k_proj', keyHeads);
      const values = config.attention_k_eq_v && !window ? keys : apply('v_proj', keyHeads);
      cached = [
        graph.rmsNorm(keys, `${name}.k_norm`, epsilon, headSize),
        graph.plainNorm(values, epsilon, headSize),
      ];
      if (lenders.includes(index)) beside.push(...cached);
    }
    // Attention turns its keys in place, so it gets a copy of shared ones.
    const keys = lenders.includes(owner) ? graph.scale(cached[0]!, 1) : cached[0]!;
    const settings = { name: `${root}layers.${owner}.self_attn`, headSize, scale: 1, window, rotary };
    const mixed = graph.attention(
      graph.rmsNorm(queries, `${name}.q_norm`, epsilon, headSize),
      keys,
      cached[1]!,
      settings,
    );
    return project(graph, mixed, `${name}.o_proj`, width, config.attention_bias);
  }

  function mlp(graph: Graph, x: Value, name: string, index: number): Value {
    const norm = (value: Value, place: string): Value => graph.rmsNorm(value, `${name}.${place}`, epsilon);
    const isWide = config.use_double_wide_mlp && attentions[index]!.owner !== index;
    const inner = config.intermediate_size * (isWide ? 2 : 1);
    const dense = gatedMlp(graph, norm(x, 'pre_feedforward_layernorm'), `${name}.mlp`, { inner, activation });
    if (!experts) return dense;
    const seen = graph.append(
      { kind: 'norm', weight: `${name}.router.scale`, size: width, epsilon, centered: false },
      [x],
      width,
    );
    const logits = graph.scale(
      projectPrecisely(graph, seen, `${name}.router.proj`, experts.num_experts),
      width ** -0.5,
    );
    const weights = graph.route(logits, {
      chosen: experts.top_k_experts,
      normalized: true,
      scales: `${name}.router.per_expert_scale`,
    });
    const settings = { inner: experts.moe_intermediate_size, activation };
    const routed = expertMlps(
      graph,
      norm(x, 'pre_feedforward_layernorm_2'),
      weights,
      `${name}.experts`,
      settings,
    );
    return graph.add(
      norm(routed, 'post_feedforward_layernorm_2'),
      norm(dense, 'post_feedforward_layernorm_1'),
    );
  }

  function transformerLayer(graph: Graph, hidden: Value, index: number): Value {
    const name = `${root}layers.${index}`;
    let [x, ...beside] = takeOut(graph, hidden, index);
    const add = (branch: Value, norm: string): Value =>
      graph.add(x, graph.rmsNorm(branch, `${name}.${norm}`, epsilon));
    // Calibration takes the branches one by one, so all is carried from each to the next.
    const next = (stream: Value): [Value, ...Value[]] =>
      takeOut(graph, graph.carry([stream, ...beside], total), index + 1);
    const mixed = attention(graph, graph.rmsNorm(x, `${name}.input_layernorm`, epsilon), index, beside);
    [x, ...beside] = next(add(mixed, 'post_attention_layernorm'));
    x = add(mlp(graph, x, name, index), 'post_feedforward_layernorm');
    if (perLayer > 0) {
      [x, ...beside] = next(x);
      const gate = project(graph, x, `${name}.per_layer_input_gate`, perLayer, false);
      const gated = graph.activate(gate, activation, graph.columns(beside[0]!, index * perLayer, perLayer));
      x = add(
        project(graph, gated, `${name}.per_layer_projection`, width, false),
        'post_per_layer_input_norm',
      );
    }
    return graph.carry([graph.scaleBy(x, `${name}.layer_scalar`), ...beside], total);
  }

  function ignores(tensor: string): boolean {
    const index = Number(/layers\.(\d+)\.self_attn\.[kv]_(proj|norm)\./.exec(tensor)?.[1]);
    return attentions[index] !== undefined && attentions[index].owner !== index;
  }

  return { ...ends, width: total, context: config.max_position_embeddings, ignores, embed, transformerLayer };
}
