// Room for the values of a stage, and for their gradients.
import { sumOf } from '../common/numbers.js';
import { Bytes, type Matrix, type Scope, spreadStride } from '../native/memory.js';
import type { Node, NodeOf, Value } from './graph.js';
import { activeExperts } from './routing.js';
import type { Stage } from './stage.js';

type Shape = Pick<Node, 'width' | 'places'>;

export function shapeOf({ width, node }: Value): Shape {
  return { width, places: node.places };
}

/** Matrices cut from memory that is used over and over. */
export class Arena {
  readonly #memory: Bytes;
  #used = 0;

  constructor(
    home: Scope | Bytes,
    readonly rows: number,
    floatsPerRow: number,
  ) {
    this.#memory = home instanceof Bytes ? home : home.bytes(4 * rows * Math.max(floatsPerRow, 1));
  }

  /** With a row for each place of each token. */
  takeFor({ width, places }: Shape, tokens: number = this.rows): Matrix {
    return this.take(width, tokens * places);
  }

  take(width: number, rows: number = this.rows): Matrix {
    const stride = spreadStride(width);
    return this.#next(rows * stride)
      .asMatrix(rows, stride)
      .columnRange(0, width);
  }

  /** A part that is cleared by itself. */
  split(floatsPerRow: number): Arena {
    return new Arena(this.#next(this.rows * floatsPerRow), this.rows, floatsPerRow);
  }

  /** Later matrices overwrite the earlier ones. */
  cleared(): this {
    this.#used = 0;
    return this;
  }

  #next(floats: number): Bytes {
    return this.#memory.range((this.#used += 4 * floats) - 4 * floats, 4 * floats);
  }
}

export function sumOfStrides(values: readonly Shape[]): number {
  return sumOf(values, ({ width, places }) => spreadStride(width) * places);
}

export function innerNodes({ graph, input, output }: Stage): Node[] {
  return graph.nodes.filter((node) => node !== input?.node && node !== output.node);
}

/** The floats that a token takes for the values inside its experts. */
export function expertsWidth({ graph }: Stage): number {
  return sumOf(
    graph.nodesOf('experts'),
    (node) => activeExperts(node) * sumOfStrides(node.experts[0]!.graph.nodes),
  );
}

/** The floats that a token takes in an arena: for the values inside a stage, and at most for their gradients. */
export function arenaWidths(stage: Stage): { values: number; gradients: number } {
  const { nodes } = stage.graph;
  const operands = nodes.flatMap((node) => node.operands);
  const sliced = new Set(
    operands.filter((value) => value.width < value.node.width).map((value) => value.node),
  );
  // A product may also need its input rounded.
  const rounded = nodes.flatMap((node) => (node.kind === 'linear' ? node.operands : []));
  const inExperts = (node: NodeOf<'experts'>): number =>
    activeExperts(node) * (spreadStride(node.width) + arenaWidths(node.experts[0]!).gradients);
  return {
    values: sumOfStrides(innerNodes(stage)) + expertsWidth(stage),
    gradients:
      sumOfStrides([...[...operands, ...rounded].map(shapeOf), ...sliced]) +
      sumOf(stage.graph.nodesOf('experts'), inExperts),
  };
}
