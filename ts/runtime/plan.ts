// Turns a graph and its loaded parameters into the flat list of operations that a back end runs.
import { attentionQuantizers } from '../formats/attention.js';
import { isPackedStore } from '../formats/cache.js';
import { addon } from '../native/addon.js';
import type { Handle } from '../native/handles.js';
import type { Matrix, Scope } from '../native/memory.js';
import type { Operation, PageLayout, PlanDescription, SlotRange, Transform } from '../native/operations.js';
import type { AttentionNode, Graph, Node, NodeOf, Value } from './graph.js';
import { uploadTransform, wholeRotation } from './input-transform.js';
import { factorOf, NodeOperands } from './node-operands.js';
import type { LoadedLayer } from './loaded-layer.js';
import type { Parameters } from './parameters.js';

export interface PlanSettings {
  /** Whole values that live in the caller's matrices: the graph's inputs, and whatever it wants to see. */
  ports: readonly Value[];
  /** After the last operation that mixes tokens, go on with only a pass's kept rows. */
  keepRows?: boolean;
}

export interface Plan extends PageLayout {
  handle: Handle;
}

/** The others treat each token by itself. */
const MIXING_KINDS: readonly Node['kind'][] = ['attention', 'convolve', 'delta'];

export function compilePlan(
  scope: Scope,
  graph: Graph,
  parameters: Parameters,
  settings: PlanSettings,
): Plan {
  const plan = addon().createPlan(new Lowering(scope, graph.nodes, parameters, settings).describe());
  scope.adopt(plan.handle);
  return plan;
}

/** What a layer adds to its output after the product with its weights. */
export function furtherParts(layer: LoadedLayer, input: SlotRange, output: SlotRange): Operation[] {
  const { remainder: weights, planes } = layer;
  if (planes) return [{ kind: 'lookup', input, transform: layer.input.transform, planes, output }];
  return weights
    ? [{ kind: 'linear', input, ...layer.input, projections: [{ weights, accumulate: true, output }] }]
    : [];
}

/** Of queries and keys. Packed keys gain much from one, but static scales hold only for the keys they were found on. */
export function headRotation(
  scope: Scope,
  node: AttentionNode,
  { cache, attention }: Parameters,
): Transform | undefined {
  const rotated = node.rotated || (isPackedStore(cache?.[node.name]?.keys) && !attention?.[node.name]);
  return rotated ? uploadTransform(scope, wholeRotation(node.headSize, 0), 'activations') : undefined;
}

type Ranges = [SlotRange, SlotRange, SlotRange, SlotRange, SlotRange];

class Lowering {
  readonly #operations: Operation[] = [];
  readonly #slotWidths: number[] = [];
  readonly #slotPlaces: number[] = [];
  readonly #slots = new Map<Node, number>();
  readonly #freeSlots = new Set<number>();
  readonly #lastReader = new Map<Node, Node>();
  readonly #live = new Set<Node>();
  readonly #operands: NodeOperands;
  /** Of each attention so far. */
  readonly #cacheNames: string[] = [];
  /** What the last operation read, if more projections can join it. */
  #openLinear: { input: Value; inputKey: string } | undefined;
  /** Patches that the next product takes from their picture by itself. */
  #gathered: NodeOf<'patches'> | undefined;

  constructor(
    private readonly scope: Scope,
    private readonly nodes: readonly Node[],
    private readonly parameters: Parameters,
    private readonly settings: PlanSettings,
  ) {
    this.#operands = new NodeOperands(scope, parameters);
    for (const port of settings.ports) this.#slots.set(port.node, this.#newSlot(port.node, port.width));
    for (const node of nodes) for (const operand of node.operands) this.#lastReader.set(operand.node, node);
  }

  describe(): PlanDescription {
    const lastToMix = this.nodes.findLast(({ kind }) => MIXING_KINDS.includes(kind));
    for (let index = 0; index < this.nodes.length; index++) {
      const node = this.nodes[index]!;
      const sum = this.nodes[index + 1];
      if (sum && this.#isGatheredBy(node, sum)) {
        this.#gathered = node;
        continue;
      }
      if (sum && this.#accumulatesInto(node, sum)) {
        this.#emit(node, this.#startSum(sum), true);
        this.#retire(sum);
        index++;
      } else {
        this.#lower(node);
      }
      this.#retire(node);
      if (this.#gathered) this.#retire(this.#gathered);
      this.#gathered = undefined;
      if (node === lastToMix && this.settings.keepRows) {
        Object.assign(this.#operations.at(-1)!, { keptOnly: true });
        this.#push({ kind: 'select', values: [...this.#live].map((live) => this.#whole(live)) });
      }
    }
    return {
      slotWidths: Int32Array.from(this.#slotWidths),
      slotPlaces: Int32Array.from(this.#slotPlaces),
      ports: this.settings.ports.length,
      operations: this.#operations,
    };
  }

  /** A product or a lookup can add itself to the residual stream, without a slot of its own. */
  #accumulatesInto(node: Node, sum: Node): boolean {
    if (sum.kind !== 'add' || (node.kind !== 'linear' && node.kind !== 'embed')) return false;
    const [base, addend] = sum.operands as [Value, Value];
    return (
      addend.node === node &&
      this.#canOverwrite(addend, sum) &&
      ![node, node.operands[0]?.node].includes(base.node)
    );
  }

  #isGatheredBy(node: Node, reader: Node): node is NodeOf<'patches'> {
    if (node.kind !== 'patches' || node.pooling !== 'none' || reader.kind !== 'linear') return false;
    const layer = this.parameters.layers.get(reader.layer.name)!;
    const isPlain = layer.weights.bits !== undefined && !layer.remainder && !layer.planes;
    return isPlain && reader.operands[0]!.node === node && this.#canOverwrite(reader.operands[0]!, reader);
  }

  #newSlot({ places }: Node, width: number): number {
    this.#slotPlaces.push(places);
    return this.#slotWidths.push(width) - 1;
  }

  #isPort(node: Node): boolean {
    return (this.#slots.get(node) ?? Infinity) < this.settings.ports.length;
  }

  #canOverwrite(value: Value, reader: Node): boolean {
    return (
      this.#lastReader.get(value.node) === reader &&
      value.width === value.node.width &&
      !this.#isPort(value.node)
    );
  }

  #whole(node: Node): SlotRange {
    return this.#range({ node, offset: 0, width: node.width });
  }

  #range({ node, offset, width }: Value): SlotRange {
    return { slot: this.#slots.get(node)!, offset, width };
  }

  /** Gives `node` a slot: its port, that of an operand it may overwrite, or a free one. */
  #place(node: Node, operand?: Value): SlotRange {
    if (this.#isPort(node)) return this.#whole(node);
    let slot = [...this.#freeSlots].find(
      (free) => this.#slotWidths[free] === node.width && this.#slotPlaces[free] === node.places,
    );
    if (operand && this.#canOverwrite(operand, node)) {
      slot = this.#slots.get(operand.node);
      this.#live.delete(operand.node);
    }
    slot ??= this.#newSlot(node, node.width);
    this.#freeSlots.delete(slot);
    this.#slots.set(node, slot);
    this.#live.add(node);
    return this.#whole(node);
  }

  #retire(reader: Node): void {
    for (const { node } of reader.operands) {
      if (this.#lastReader.get(node) === reader && this.#live.delete(node))
        this.#freeSlots.add(this.#slots.get(node)!);
    }
  }

  #push(operation: Operation): void {
    this.#operations.push(operation);
    this.#openLinear = undefined;
  }

  /** Places a sum, holding its first operand. */
  #startSum(sum: Node): SlotRange {
    const input = this.#range(sum.operands[0]!);
    const output = this.#place(sum, sum.operands[0]);
    if (output.slot !== input.slot) this.#push({ kind: 'copy', input, output, accumulate: false });
    return output;
  }

  #lower(node: Node): void {
    if (node.kind === 'add') {
      const output = this.#startSum(node);
      this.#push({ kind: 'copy', input: this.#range(node.operands[1]!), output, accumulate: true });
    } else if (node.kind === 'join') {
      const { slot } = this.#place(node);
      let offset = 0;
      for (const operand of node.operands) {
        const output = { slot, offset, width: operand.width };
        this.#push({ kind: 'copy', input: this.#range(operand), output, accumulate: false });
        offset += operand.width;
      }
    } else {
      const inPlace = node.kind === 'norm' || node.kind === 'activate' || node.kind === 'scale';
      this.#emit(node, this.#place(node, inPlace ? node.operands[0] : undefined), false);
    }
  }

  #emit(node: Node, output: SlotRange, accumulate: boolean): void {
    const [input, second, third, steps, strengths] = node.operands.map((operand) =>
      this.#range(operand),
    ) as Ranges;
    const { layers, vectors } = this.parameters;
    if (node.kind === 'embed') {
      const { weights, remainder, input: preparation } = layers.get(node.layer.name)!;
      const { index, padToken } = node;
      const lookup = { kind: 'embed', inverse: preparation.transform, index, padToken, output } as const;
      this.#push({ ...lookup, table: weights, accumulate });
      if (remainder) this.#push({ ...lookup, table: remainder, accumulate: true });
    } else if (node.kind === 'linear') {
      const bias = vectors.get(`${node.layer.name}.bias`);
      this.#emitProjection(node.operands[0]!, layers.get(node.layer.name)!, { bias, accumulate, output });
    } else if (node.kind === 'pixels') {
      this.#push({ kind: 'pixels', output });
    } else if (node.kind === 'patches') {
      this.#push({ kind: 'patches', input, output, patches: node.patches, pooling: node.pooling });
    } else if (node.kind === 'norm') {
      const { size, epsilon, centered } = node;
      const [weight, bias] = [this.#operands.gains(node), vectors.get(node.bias ?? '')];
      this.#push({ kind: 'norm', input, output, size, weight, bias, epsilon, centered });
    } else if (node.kind === 'activate') {
      this.#push({
        kind: 'activate',
        function: node.function,
        clamped: node.clamped,
        input,
        factor: second,
        output,
      });
    } else if (node.kind === 'scale') {
      this.#push({ kind: 'copy', input, output, accumulate: false, factor: factorOf(node, this.parameters) });
    } else if (node.kind === 'rotate') {
      const transform = uploadTransform(this.scope, node.transform, 'activations')!;
      this.#push({
        kind: 'rotate',
        input,
        output,
        transform,
        reverse: node.reverse,
        centered: node.centered,
      });
    } else if (node.kind === 'attention') {
      this.#emitAttention(node, { queries: input, keys: second, values: third, output });
    } else if (node.kind === 'convolve') {
      this.#push({ kind: 'convolve', input, output, taps: this.#operands.taps(node) });
    } else if (node.kind === 'delta') {
      const operands = { queries: input, keys: second, values: third, steps, strengths, output };
      this.#push({ kind: 'delta', ...operands, ...this.#operands.delta(node) });
    } else if (node.kind === 'route') {
      const { chosen, normalized, scales = '' } = node;
      this.#push({ kind: 'route', input, output, chosen, normalized, scales: vectors.get(scales) });
    } else if (node.kind === 'experts') {
      const experts = node.experts.map((expert) =>
        new Lowering(this.scope, expert.graph.nodes, this.parameters, {
          ports: [expert.input, expert.output],
        }).describe(),
      );
      this.#push({ kind: 'experts', input, weights: second, output, experts });
    }
  }

  #emitAttention(
    node: AttentionNode,
    operands: Record<'queries' | 'keys' | 'values' | 'output', SlotRange>,
  ): void {
    const { name } = node;
    const rounding = this.parameters.attention?.[name];
    const { keys: keyFormat, values: valueFormat } = this.parameters.cache?.[name] ?? {};
    this.#cacheNames.push(name);
    this.#push({
      kind: 'attention',
      owner: this.#cacheNames.indexOf(name),
      ...operands,
      ...this.#operands.attention(node),
      quantizers: attentionQuantizers(rounding ?? {}),
      rotation: headRotation(this.scope, node, this.parameters),
      keyFormat,
      valueFormat,
    });
  }

  /** Neighbouring projections of one input become one operation, if they prepare it the same way. */
  #emitProjection(
    input: Value,
    layer: LoadedLayer,
    target: { bias?: Matrix; accumulate: boolean; output: SlotRange },
  ): void {
    const projection = { weights: layer.weights, ...target };
    const last = this.#operations.at(-1);
    const joins =
      this.#openLinear?.input === input && this.#openLinear.inputKey === layer.inputKey && !target.accumulate;
    if (joins && last?.kind === 'linear') {
      last.projections.push(projection);
    } else {
      const { operands: [source] = [input], patches } = this.#gathered ?? {};
      this.#push({
        kind: 'linear',
        input: this.#range(source!),
        patches,
        ...layer.input,
        projections: [projection],
      });
      this.#openLinear = { input, inputKey: layer.inputKey };
    }
    for (const operation of furtherParts(layer, this.#range(input), target.output)) this.#push(operation);
  }
}
