// Where a model's graph differs from the fixed one that llama.cpp has for its architecture.
import { isDeepStrictEqual } from 'node:util';
import type { AttentionNode, Graph } from '../runtime/graph.js';
import type { Family } from '../models/gguf/families.js';

/** llama.cpp tells Gemma 3 27B by this depth, and scales its attention by the model's width. */
const GEMMA_27B_DEPTH = 62;

const WITHOUT_BIASES = ['qwen3', 'qwen3moe', 'qwen35', 'qwen35moe', 'gemma3', 'gemma4'];

/** Every so many layers one sees all positions. 0 if the windows follow no such pattern. */
export function windowPeriod(attentions: readonly AttentionNode[]): number {
  const period = attentions.findIndex(({ window }) => !window) + 1 || attentions.length + 1;
  return attentions.every(({ window }, index) => !window === ((index + 1) % period === 0)) ? period : 0;
}

function hasOwnScaling(name: string, { rotary, window }: AttentionNode): boolean {
  const { kind, usual, untruncated } = rotary?.scaling ?? {};
  if (!kind || name === 'llama') return false;
  if (name === 'gemma4') return window !== undefined;
  if (name === 'gemma3') return kind !== 'linear' || window !== undefined;
  return kind === 'llama3' || !usual || (untruncated === true && name !== 'gpt-oss');
}

function ofExperts(name: string, graph: Graph): string | undefined {
  const routers = graph.nodesOf('route');
  if (routers.some(({ normalized }) => !normalized)) return 'weighting of experts';
  if (name === 'qwen3moe' && routers.length < graph.nodesOf('attention').length)
    return 'choice of dense layers';
  if (name !== 'gpt-oss') return undefined;
  const { clamped } = graph.allExperts()[0]!.graph.nodesOf('activate')[0]!;
  if (!isDeepStrictEqual(clamped, { limit: 7, slope: 1.702 })) return 'gate in its experts';
  if (graph.layers().some(({ role, bias }) => role === 'block' && !bias)) return 'choice of biases';
  return graph.layers().some(({ role }) => role === 'embedding') ? undefined : 'head, which is never tied';
}

/** There, a kind of attention has one size of head, and borrows from the last two layers that have keys. */
function ofGemma4(graph: Graph): string | undefined {
  const attentions = graph.nodesOf('attention');
  const owners = graph.attentionNames();
  if (
    attentions.some(
      (own) => attentions.find(({ window }) => window === own.window)!.headSize !== own.headSize,
    )
  )
    return 'size of a head';
  const borrows = ({ name, window }: AttentionNode): boolean => name === owners.at(window ? -2 : -1);
  return owners.length >= 2 && attentions.slice(owners.length).every(borrows)
    ? undefined
    : 'way to share keys';
}

/** What llama.cpp has otherwise, if anything. */
export function departure({ name, activations }: Family, graph: Graph, width: number): string | undefined {
  const attentions = graph.nodesOf('attention');
  if (attentions.length === 0) return 'mix of layers, with some attention';
  if (name.startsWith('qwen35') && graph.nodesOf('delta').length === 0)
    return 'mix of layers, with some delta rule';
  const { width: queryWidth, headSize, bidirectional } = attentions[0]!;
  const scaledBy =
    name === 'gemma3' && attentions.length === GEMMA_27B_DEPTH ? (width * headSize) / queryWidth : headSize;
  const functions = graph.allNodes().flatMap((node) => (node.kind === 'activate' ? [node.function] : []));
  // Gates and heads have these two, in llama.cpp too.
  if (functions.some((own) => ![...activations, 'sigmoid', 'tanh'].includes(own)))
    return 'activation function';
  if (bidirectional && !name.endsWith('bert')) return 'direction of attention';
  if (name !== 'gemma4' && attentions.some(({ scale }) => scale !== scaledBy ** -0.5))
    return 'scale of attention';
  if (['qwen2', 'phi3', 'nomic-bert'].includes(name) && queryWidth !== width) return 'size of a head';
  if (WITHOUT_BIASES.includes(name) && graph.layers().some((layer) => layer.bias)) return 'choice of biases';
  if (name === 'gemma3' && windowPeriod(attentions) === 0) return 'pattern of windows';
  if (graph.nodesOf('delta').some(({ keySize, valueSize }) => keySize !== valueSize)) return 'size of a head';
  if (attentions.some((node) => hasOwnScaling(name, node))) return 'rotary scaling';
  return ofExperts(name, graph) ?? (name === 'gemma4' ? ofGemma4(graph) : undefined);
}
