// The layers in which a bit buys most, told from the graph alone. docs/methods.md has the measurements.
import type { Graph, Node } from '../runtime/graph.js';

/** One in so many decoder layers counts among the last. */
const LAST_SHARE = 12;

/** The names of the layers that make attention's values and nothing else, and of those in the last MLPs. */
export function sensitiveLayers(graph: Graph): Set<string> {
  const nodes = graph.allNodes();
  const values = graph.nodesOf('attention').flatMap(({ operands: [, , value] }) => {
    const { node, width } = value!.node.kind === 'norm' ? value!.node.operands[0]! : value!;
    return width === node.width ? [node] : [];
  });
  const mixers = nodes.filter(({ kind }) => kind === 'attention' || kind === 'delta');
  const count = Math.round(mixers.length / LAST_SHARE);
  const last = count > 0 ? nodes.slice(nodes.indexOf(mixers.at(-count)!)) : [];
  const inMlps = last.flatMap((node): Node[] => {
    const operands = node.operands.map((operand) => operand.node);
    if (node.kind === 'activate') return operands;
    return operands.some(({ kind }) => kind === 'activate') ? [node] : [];
  });
  return new Set(
    [...values, ...inMlps].flatMap((node) =>
      node.kind === 'linear' && node.layer.role === 'block' ? [node.layer.name] : [],
    ),
  );
}
