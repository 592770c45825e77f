import { cacheEncodings, type CacheFormat } from '../formats/cache.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, Scope } from '../native/memory.js';
import type { JobOptions } from '../common/progress.js';
import { type Architecture, wholeGraph } from './graph.js';
import { KvCache } from './kv-cache.js';
import { type LayerSource, loadParameters } from './parameters.js';
import { compilePlan, type Plan } from './plan.js';
import type { ModelFiles } from './tensors.js';

/** The next tokens of one sequence. */
export interface Continuation {
  tokens: ArrayLike<number>;
  /** Which text of a pair each belongs to. */
  types?: ArrayLike<number>;
  position: number;
  /** Of the whole sequence, if it goes on after these tokens. */
  length?: number;
  pages: readonly number[];
  /** How many of the last tokens get logits. */
  outputs: number;
}

export interface NetworkSettings extends JobOptions {
  source?: LayerSource;
  /** Defaults to what the checkpoint says; a float model's cache is FP32. */
  kvCache?: CacheFormat;
  /** Whether a decoder can also give its last hidden states. */
  hiddenToo?: boolean;
  /** The size of the KV cache in pages, given the bytes of one. */
  cachePages(pageBytes: number): number;
}

/** A plan, and the rows that it writes. */
class Output {
  #rows: Matrix | undefined;
  readonly scope = new Scope();

  /** JavaScript reads all rows of hidden states, and rows without gaps take one call. */
  constructor(
    readonly plan: Plan,
    readonly width: number,
    private readonly allocate: 'matrix' | 'spreadMatrix',
  ) {}

  rows(count: number): Matrix {
    if (!this.#rows || this.#rows.rows < count) {
      this.#rows = undefined;
      this.scope.release();
      this.#rows = this.scope[this.allocate](2 ** Math.ceil(Math.log2(count)), this.width);
    }
    return this.#rows.rowRange(0, count);
  }
}

/** A whole model in memory, run a forward pass at a time. */
export class Network {
  private constructor(
    readonly engine: Engine,
    readonly architecture: Architecture,
    readonly cache: KvCache,
    private readonly outputs: { logits: Output; hidden?: Output },
    private readonly scope: Scope,
  ) {}

  static async load(
    engine: Engine,
    files: ModelFiles,
    architecture: Architecture,
    settings: NetworkSettings,
  ): Promise<Network> {
    const scope = new Scope();
    try {
      const { graph, output } = wholeGraph(architecture);
      const parameters = await loadParameters(engine, scope, files, graph, settings);
      await files.checkpoint.requireUnchanged?.();
      const { kv_cache: saved = 'float32', kv_clips: clips } = files.manifest ?? {};
      const { kvCache: format = saved } = settings;
      parameters.cache = cacheEncodings(graph.attentionNames(), format, format === saved ? clips : undefined);
      const plan = compilePlan(scope, graph, parameters, { ports: [output], keepRows: true });
      // A model that does not fit the GPU fails here, and not at its first token.
      await engine.run('uploadPlan', { plan: plan.handle });
      const cache = new KvCache(scope, plan.pageBytes, settings.cachePages(plan.pageBytes));
      const logits = new Output(
        plan,
        output.width,
        architecture.kind === 'encoder' ? 'matrix' : 'spreadMatrix',
      );
      if (!settings.hiddenToo) return new Network(engine, architecture, cache, { logits }, scope);
      const headless = wholeGraph({ ...architecture, head: architecture.lastHidden! });
      const second = compilePlan(scope, headless.graph, parameters, {
        ports: [headless.output],
        keepRows: true,
      });
      await engine.run('uploadPlan', { plan: second.handle });
      const hidden = new Output(second, headless.output.width, 'matrix');
      return new Network(engine, architecture, cache, { logits, hidden }, scope);
    } catch (error) {
      scope.release();
      throw error;
    }
  }

  /** Of a row of logits. An encoder's "logits" are whatever its head gives. */
  get outputWidth(): number {
    return this.outputs.logits.width;
  }

  /**
   * Submits one forward pass. Jobs that read `logits` may be submitted at once, and JavaScript may read
   * them after `done`. The next pass overwrites them.
   */
  forward(
    continuations: readonly Continuation[],
    wanted: 'logits' | 'hidden' = 'logits',
  ): { logits: Matrix; done: Promise<unknown> } {
    const tokens = new Int32Array(continuations.reduce((sum, next) => sum + next.tokens.length, 0));
    const types = continuations.some((next) => next.types) ? new Int32Array(tokens.length) : undefined;
    const kept: number[] = [];
    let end = 0;
    const segments = continuations.map((next) => {
      tokens.set(next.tokens, end);
      types?.set(next.types ?? [], end);
      end += next.tokens.length;
      for (let row = end - next.outputs; row < end; row++) kept.push(row);
      const { position: firstPosition, length, pages } = next;
      return { rows: next.tokens.length, firstPosition, length, pages: Int32Array.from(pages) };
    });
    const output = this.outputs[wanted]!;
    const logits = output.rows(Math.max(1, kept.length));
    const done = this.engine.run('runPlan', {
      plan: output.plan.handle,
      rows: tokens.length,
      ports: [logits],
      tokens,
      types,
      segments,
      keptRows: Int32Array.from(kept),
      cache: this.cache.memory,
    });
    return { logits, done };
  }

  release(): void {
    this.scope.release();
    for (const output of Object.values(this.outputs)) output.scope.release();
  }
}
