// The two ends of a model: its vocabulary's tables, and the head for its task.
import { z } from 'zod';
import { LIMITS } from '../common/limits.js';
import type { Architecture, Classifier, Graph, Layer, Value } from '../runtime/graph.js';
import { type ModelSource, parseConfig, vocabulary } from './config.js';

export function isClassifier({ config }: ModelSource): boolean {
  return [config.architectures].flat().some((name) => String(name).endsWith('ForSequenceClassification'));
}

const labelSchema = z.object({
  id2label: z.record(z.string(), z.coerce.string()).nullish(),
  num_labels: vocabulary.max(LIMITS.labels).nullish(),
  pad_token_id: z.int().nullish(),
});

export function classifierOf(source: ModelSource, token: Classifier['token']): Classifier {
  const { id2label: names, num_labels: count, pad_token_id: padToken } = parseConfig(source, labelSchema);
  const length = count ?? (Object.keys(names ?? {}).length || 2);
  const labels = Array.from({ length }, (_, index) => names?.[index] ?? `LABEL_${index}`);
  return { labels, token, padToken: padToken ?? undefined };
}

function taskLayer(graph: Graph, x: Value, name: string, outputs: number, bias: boolean): Value {
  return graph.linear(x, { name, outputs, inputs: x.width, role: 'head', bias, precise: true });
}

/** A classifier's two layers, or else nothing. They run on every token, which costs little beside the encoder. */
export function encoderHead(
  source: ModelSource,
  [first, second]: readonly [string, string],
  activation: 'tanh' | 'relu' = 'tanh',
): Pick<Architecture, 'kind' | 'classifier' | 'head'> {
  if (!isClassifier(source)) return { kind: 'encoder', head: (_, x) => x };
  const classifier = classifierOf(source, 'first');
  const head = (graph: Graph, x: Value): Value => {
    const inner = graph.activate(taskLayer(graph, x, first, x.width, true), activation);
    return taskLayer(graph, inner, second, classifier.labels.length, true);
  };
  return { kind: 'encoder', classifier, head };
}

interface Vocabulary {
  outputs: number;
  inputs: number;
  tied: boolean;
}

/** The token embedding and the head. A tied pair is one layer, under whichever name the checkpoint kept. */
export function vocabularyLayers(
  source: ModelSource,
  embeddingName: string,
  { outputs, inputs, tied }: Vocabulary,
): { embedding: Layer; head: Layer } {
  const head: Layer = { name: 'lm_head', outputs, inputs, role: 'head' };
  if (!tied) return { embedding: { ...head, name: embeddingName, role: 'embedding' }, head };
  if (source.hasPrefix(`${embeddingName}.`) || !source.hasPrefix('lm_head.')) head.name = embeddingName;
  return { embedding: head, head };
}

interface DecoderConfig {
  vocab_size: number;
  hidden_size: number;
  num_hidden_layers: number;
  tie_word_embeddings: boolean;
  rms_norm_eps: number;
}

interface DecoderHabits {
  bidirectional?: boolean;
  /** The logits stay within this, by a tanh. */
  cap?: number;
  norm?: 'rmsNorm' | 'offsetRmsNorm';
}

type DecoderEnds = Omit<Architecture, 'context' | 'transformerLayer'> & {
  /** What the names of its tensors start with, but for the head's. */
  root: string;
};

/** A decoder that cannot predict next tokens is an encoder: a classifier, or an embedder without a head. */
export function decoderEnds(
  source: ModelSource,
  config: DecoderConfig,
  { bidirectional, cap, norm = 'rmsNorm' }: DecoderHabits = {},
): DecoderEnds {
  const { vocab_size: outputs, hidden_size: width, tie_word_embeddings: tied } = config;
  const root = source.hasPrefix('layers.') ? '' : 'model.';
  const lastHidden = (graph: Graph, x: Value): Value =>
    graph[norm](graph.columns(x, 0, width), `${root}norm`, config.rms_norm_eps);
  const lacksHead = source.hasModules && !tied && !source.hasPrefix('lm_head.');
  const isEncoder = isClassifier(source) || bidirectional || lacksHead;
  const tables = vocabularyLayers(source, `${root}embed_tokens`, {
    outputs,
    inputs: width,
    tied: tied && !isEncoder,
  });
  const embed = (graph: Graph): Value => graph.embed(tables.embedding);
  const ends = { root, width, depth: config.num_hidden_layers, vocabulary: outputs, embed };
  if (isClassifier(source)) {
    const classifier = classifierOf(source, 'last');
    const head = (graph: Graph, x: Value): Value =>
      taskLayer(graph, lastHidden(graph, x), 'score', classifier.labels.length, false);
    return { ...ends, kind: 'encoder', classifier, head };
  }
  if (isEncoder) return { ...ends, kind: 'encoder', head: lastHidden };
  const head = (graph: Graph, x: Value): Value => {
    const logits = graph.linear(lastHidden(graph, x), tables.head);
    return cap ? graph.scale(graph.activate(graph.scale(logits, 1 / cap), 'tanh'), cap) : logits;
  };
  return { ...ends, kind: 'decoder', head, lastHidden };
}
