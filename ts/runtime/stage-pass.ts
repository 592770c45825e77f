// Runs a stage forward and keeps every value, so that gradients can go back through it. It computes what the plan of
// inference does, but takes the experts one at a time.
import type { Engine } from '../native/engine.js';
import { type Matrix, withScope } from '../native/memory.js';
import { type Arena, expertsWidth, innerNodes } from './arena.js';
import { type Batch, cacheBytesOf, partOfBatch, passOf } from './batch.js';
import { Graph, type Node, type NodeOf, type Value, wholeOf } from './graph.js';
import type { Parameters } from './parameters.js';
import { compilePlan } from './plan.js';
import { addRouted, type Route, routesOf } from './routing.js';
import type { Stage } from './stage.js';

/** An expert that was given tokens. */
export interface ExpertPass extends Route {
  index: number;
  pass: StagePass;
}

export class StagePass {
  /** These two are of the last way forward. */
  batch!: Batch;
  readonly experts = new Map<Node, ExpertPass[]>();
  readonly #values = new Map<Node, Matrix>();
  readonly #forExperts: Arena;

  /** `arena` holds all the values between `input` and `output`. */
  constructor(
    readonly engine: Engine,
    readonly stage: Stage,
    arena: Arena,
    readonly input: Matrix | undefined,
    readonly output: Matrix,
    /** Whether float products, forward and back, need only about the precision of FP16. */
    readonly coarse: boolean = false,
  ) {
    if (input) this.#values.set(stage.input!.node, input);
    for (const node of innerNodes(stage)) this.#values.set(node, arena.takeFor(node, this.tokens));
    this.#values.set(stage.output.node, output);
    this.#forExperts = arena.split(expertsWidth(stage));
  }

  get tokens(): number {
    return this.output.rows / this.stage.output.node.places;
  }

  valueOf({ node, offset, width }: Value): Matrix {
    return this.#values.get(node)!.columnRange(offset, width);
  }

  /** Each product and lookup that ran, with the pass that has its values: this one, or an expert's. */
  layerUses(): { node: NodeOf<'linear' | 'embed'>; pass: StagePass }[] {
    return this.stage.graph.nodes.flatMap((node) =>
      'layer' in node
        ? [{ node, pass: this }]
        : (this.experts.get(node) ?? []).flatMap(({ pass }) => pass.layerUses()),
    );
  }

  async forward(parameters: Parameters, batch: Batch): Promise<void> {
    this.batch = batch;
    this.#forExperts.cleared();
    let waiting: Node[] = [];
    for (const node of this.stage.graph.nodes) {
      if (node.kind !== 'experts') {
        waiting.push(node);
        continue;
      }
      await this.#run(waiting, parameters);
      await this.#mix(node, parameters);
      waiting = [];
    }
    await this.#run(waiting, parameters);
  }

  #run(nodes: Node[], parameters: Parameters): Promise<unknown> {
    return withScope((scope) => {
      const plan = compilePlan(scope, new Graph(nodes), parameters, {
        ports: [...this.#values.keys()].map(wholeOf),
      });
      return this.engine.run('runPlan', {
        plan: plan.handle,
        ...passOf(plan, this.batch),
        ports: [...this.#values.values()],
        cache: scope.bytes(cacheBytesOf(plan, this.batch)),
        coarse: this.coarse,
      });
    });
  }

  async #mix(node: NodeOf<'experts'>, parameters: Parameters): Promise<void> {
    const { engine } = this;
    const [input, weights, sums] = [...node.operands, wholeOf(node)].map((value) => this.valueOf(value));
    const passes: ExpertPass[] = [];
    await engine.run('clear', { values: sums! });
    for (const [index, route] of routesOf(weights!).entries()) {
      const [expert, { rows }] = [node.experts[index]!, route];
      if (rows.length === 0) continue;
      const [x, y] = [0, 1].map(() => this.#forExperts.take(node.width, rows.length));
      const pass = new StagePass(engine, expert, this.#forExperts, x, y!, this.coarse);
      await engine.run('gather', { input: input!, rows, output: x! });
      await withScope(async (scope) =>
        pass.forward(
          (await parameters.loadExpert?.(scope, expert)) ?? parameters,
          partOfBatch(this.batch, rows),
        ),
      );
      await addRouted(engine, y!, route, sums!);
      passes.push({ index, ...route, pass });
    }
    this.experts.set(node, passes);
  }
}
