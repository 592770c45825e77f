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
  position: number;
  pages: readonly number[];
  /** How many of the last tokens get logits. */
  outputs: number;
}

export interface NetworkSettings extends JobOptions {
  source?: LayerSource;
  /** Defaults to what the checkpoint says; a float model's cache is FP32. */
  kvCache?: CacheFormat;
  /** The size of the KV cache in pages, given the bytes of one. */
  cachePages(pageBytes: number): number;
}

/** A whole model in memory, run a forward pass at a time. */
export class Network {
  #logits: Matrix | undefined;
  readonly #logitsScope = new Scope();

  private constructor(
    readonly engine: Engine,
    readonly architecture: Architecture,
    /** Of a row of logits. An encoder's "logits" are its last hidden states. */
    readonly outputWidth: number,
    readonly cache: KvCache,
    private readonly plan: Plan,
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
      return new Network(engine, architecture, output.width, cache, plan, scope);
    } catch (error) {
      scope.release();
      throw error;
    }
  }

  /**
   * Submits one forward pass. Jobs that read `logits` may be submitted at once, and JavaScript may read
   * them after `done`. The next pass overwrites them.
   */
  forward(continuations: readonly Continuation[]): { logits: Matrix; done: Promise<unknown> } {
    const tokens = new Int32Array(continuations.reduce((sum, next) => sum + next.tokens.length, 0));
    const kept: number[] = [];
    let end = 0;
    const segments = continuations.map((next) => {
      tokens.set(next.tokens, end);
      end += next.tokens.length;
      for (let row = end - next.outputs; row < end; row++) kept.push(row);
      return { rows: next.tokens.length, firstPosition: next.position, pages: Int32Array.from(next.pages) };
    });
    const logits = this.#logitRows(Math.max(1, kept.length));
    const done = this.engine.run('runPlan', {
      plan: this.plan.handle,
      rows: tokens.length,
      ports: [logits],
      tokens,
      segments,
      keptRows: Int32Array.from(kept),
      cache: this.cache.memory,
    });
    return { logits, done };
  }

  release(): void {
    this.scope.release();
    this.#logitsScope.release();
  }

  #logitRows(rows: number): Matrix {
    if (!this.#logits || this.#logits.rows < rows) {
      this.#logits = undefined;
      this.#logitsScope.release();
      // JavaScript reads all of an encoder's rows, and rows without gaps take one call.
      const allocate = this.architecture.kind === 'encoder' ? 'matrix' : 'spreadMatrix';
      this.#logits = this.#logitsScope[allocate](2 ** Math.ceil(Math.log2(rows)), this.outputWidth);
    }
    return this.#logits.rowRange(0, rows);
  }
}
