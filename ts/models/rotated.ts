// A decoder whose residual stream, and perhaps whose heads, are rotated. It is derived from the architecture's own
// graph, which knows nothing of it.
//
// An RMS norm commutes with a rotation R once its weight has moved into the layers that read it. So the residual stream can
// hold R x: its writers become R W, and its readers W R'. A LayerNorm is an RMS norm of a centred residual stream, so the
// writers also take off their mean. Zeros may widen the residual stream before it is rotated.
//
// The residual stream is rotated after the embedding and turned back before the last norm, at run time. That costs two
// transforms a token, and leaves a tied head tied.
import type { Rotation } from '../formats/manifest.js';
import {
  type Architecture,
  Graph,
  type Layer,
  type Node,
  type NormNode,
  type Value,
  wholeGraph,
} from '../runtime/graph.js';
import { wholeRotation } from '../runtime/input-transform.js';

/** What moves into a linear layer of a decoder layer. */
export interface Folding {
  source: Layer;
  rotated: Layer;
  /** The norm of the residual stream that it reads. */
  norm?: NormNode;
  /** It adds to the residual stream. */
  writes?: { centered: boolean };
  /** The outputs that are attention's values. */
  values?: { first: number; count: number; headSize: number };
  /** It reads the output of attention, with heads of this size. */
  mixedHeadSize?: number;
}

function layerGraph(architecture: Architecture, index: number): { nodes: Node[]; output: Value } {
  const graph = new Graph();
  const output = architecture.transformerLayer(graph, graph.input(architecture.width), index);
  return { nodes: graph.nodes, output };
}

function readsResidual(node: Node): node is NormNode {
  return node.kind === 'norm' && ['input', 'add'].includes(node.operands[0]!.node.kind);
}

function isCentered(nodes: readonly Node[]): boolean {
  return nodes.some((node) => readsResidual(node) && node.centered);
}

function foldingsOf(nodes: readonly Node[], { width, heads }: Rotation): Map<Node, Folding> {
  const foldings = new Map<Node, Folding>();
  for (const node of nodes) {
    const [first, second, third] = node.operands;
    if (node.kind === 'linear') {
      const folding: Folding = { source: node.layer, rotated: { ...node.layer, transposed: false } };
      const input = first!.node;
      if (width && readsResidual(input)) {
        folding.norm = input;
        Object.assign(folding.rotated, { inputs: width, rotatedInput: true }, input.bias && { bias: true });
      }
      if (heads && input.kind === 'attention') folding.mixedHeadSize = input.headSize;
      foldings.set(node, folding);
    } else if (node.kind === 'attention' && heads) {
      foldings.get(third!.node)!.values = {
        first: third!.offset,
        count: third!.width,
        headSize: node.headSize,
      };
    } else if (node.kind === 'add' && width) {
      const folding = foldings.get(second!.node)!;
      folding.writes = { centered: isCentered(nodes) };
      folding.rotated.outputs = width;
    }
  }
  return foldings;
}

/** Why a model cannot be rotated so, if it cannot, and what to do instead. */
export function rotationObstacle(
  architecture: Architecture,
  { stream, heads }: { stream: boolean; heads?: boolean },
): string | undefined {
  const { nodes } = wholeGraph(architecture).graph;
  const isWritten = ({ kind, operands }: Node, by: Node['kind']): boolean =>
    kind === 'add' && operands[1]!.node.kind === by;
  if (stream && nodes.some((node) => isWritten(node, 'norm')))
    return 'This model has a norm after each branch, whose gains no rotation of the residual stream can pass. Set rotation.stream to false.';
  if (stream && nodes.some((node) => isWritten(node, 'experts')))
    return 'lowbit does not fold a rotation of the residual stream into experts. Set rotation.stream to false.';
  const blocks = ({ kind, operands }: Node): boolean =>
    kind === 'attention'
      ? operands[2]!.node.kind !== 'linear'
      : kind !== 'linear' && operands.some(({ node }) => node.kind === 'attention');
  if (heads && nodes.some(blocks))
    return "This model has a norm or a gate on attention's values, which no rotation of its heads can pass. Set rotation.heads to false.";
  return undefined;
}

export function layerFoldings(source: Architecture, rotation: Rotation, index: number): Folding[] {
  return [...foldingsOf(layerGraph(source, index).nodes, rotation).values()];
}

export function rotatedArchitecture(source: Architecture, rotation: Rotation, seed: number): Architecture {
  const { width: rotatedWidth, heads } = rotation;
  const width = rotatedWidth ?? source.width;
  const transform = wholeRotation(width, seed);

  function transformerLayer(graph: Graph, hidden: Value, index: number): Value {
    const { nodes, output } = layerGraph(source, index);
    const foldings = foldingsOf(nodes, rotation);
    // Layers that read the same value can be run together, so values stay shared.
    const wholes = new Map<Node, Value>([[nodes[0]!, hidden]]);
    const valueOf = ({ node, offset, width: own }: Value): Value =>
      own === node.width ? wholes.get(node)! : graph.columns(wholes.get(node)!, offset, own);
    const rewrite = (node: Node): Value => {
      const operands = node.operands.map(valueOf);
      if (node.kind === 'linear') return graph.linear(operands[0]!, foldings.get(node)!.rotated);
      if (node.kind === 'add') return graph.add(operands[0]!, operands[1]!);
      // The mean square is still over the original width. The readers' weights hold the rest of that factor.
      if (rotatedWidth && readsResidual(node))
        return graph.plainNorm(operands[0]!, (node.epsilon * source.width) / width);
      return graph.append(
        node.kind === 'attention' ? { ...node, rotated: heads } : node,
        operands,
        node.width,
      );
    };
    for (const node of nodes.slice(1)) wholes.set(node, rewrite(node));
    return valueOf(output);
  }

  if (!rotatedWidth) return { ...source, transformerLayer };
  const centered = isCentered(layerGraph(source, 0).nodes);
  const turnedBack = (graph: Graph, x: Value): Value =>
    graph.append({ kind: 'rotate', transform, reverse: true }, [x], source.width);
  const { lastHidden } = source;
  return {
    ...source,
    width,
    embed: (graph) => graph.append({ kind: 'rotate', transform, centered }, [source.embed(graph)], width),
    transformerLayer,
    head: (graph, x) => source.head(graph, turnedBack(graph, x)),
    lastHidden: lastHidden && ((graph, x) => lastHidden(graph, turnedBack(graph, x))),
  };
}
