import { cacheEncodings, type CacheFormat } from '../formats/cache.js';
import type { Engine } from '../native/engine.js';
import type { Placement } from '../native/jobs.js';
import { type Matrix, Scope } from '../native/memory.js';
import type { PageLayout } from '../native/operations.js';
import type { JobOptions } from '../common/progress.js';
import { joinedPixels } from './batch.js';
import { type Architecture, wholeGraph, wholeOf } from './graph.js';
import type { Image } from './image-cache.js';
import { KvCache } from './kv-cache.js';
import { type LayerSource, loadParameters } from './parameters.js';
import { compilePlan, type Plan } from './plan.js';
import type { ModelFiles } from './tensors.js';

/** The next tokens of one sequence. */
export interface Continuation {
  tokens: ArrayLike<number>;
  /** Which text of a pair each belongs to. */
  types?: ArrayLike<number>;
  /** Of a picture, which comes whole. */
  pixels?: Float32Array;
  position: number;
  /** Of the whole sequence, if it goes on after these tokens. */
  length?: number;
  pages: readonly number[];
  /** How many of the last tokens get logits. */
  outputs: number;
  /** The first tokens get them, and not the last. */
  fromStart?: boolean;
  /** Pages that hold the recurrent state at `position`, in place of the sequence's own. */
  restoreFrom?: readonly number[];
  /** Pages that get a copy of the recurrent state after these tokens. */
  saveTo?: readonly number[];
}

export interface NetworkSettings extends JobOptions, Placement {
  source?: LayerSource;
  image?: Image;
  /** Defaults to what the checkpoint says; a float model's cache is FP32, and that of another tool's FP16. */
  kvCache?: CacheFormat;
  /** Whether a decoder can also give its last hidden states. */
  hiddenToo?: boolean;
  /** Whether a pass also gives each router's weights. All its tokens must then get logits. */
  routesToo?: boolean;
  /** The size of the KV cache. */
  cachePages(layout: PageLayout): number;
}

/** Rows that a plan writes. */
class Output {
  #rows: Matrix | undefined;
  readonly scope = new Scope();

  /** JavaScript reads all rows of hidden states, and rows without gaps take one call. */
  constructor(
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

/** A plan, and its ports. The first has its result. */
interface Program {
  plan: Plan;
  ports: Output[];
}

/** A whole model in memory, run a forward pass at a time. */
export class Network {
  private constructor(
    readonly engine: Engine,
    readonly architecture: Architecture,
    readonly cache: KvCache,
    readonly hasExperts: boolean,
    private readonly programs: { logits: Program; hidden?: Program },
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
      const parameters = await loadParameters(engine, scope, files, graph, {
        ...settings,
        keepsShortFloats: true,
      });
      await files.checkpoint.requireUnchanged?.();
      const { kv_cache: saved = files.foreign ? 'float16' : 'float32', kv_clips: clips } =
        files.manifest ?? {};
      const { kvCache: format = saved } = settings;
      parameters.cache = cacheEncodings(graph.attentionNames(), format, format === saved ? clips : undefined);
      const routes = settings.routesToo ? graph.nodesOf('route').map(wholeOf) : [];
      const plan = compilePlan(scope, graph, parameters, { ports: [output, ...routes], keepRows: true });
      const placement = { cpuExperts: settings.cpuExperts, cpuLayers: settings.cpuLayers };
      // A model that does not fit the GPU fails here, and not at its first token.
      await engine.run('uploadPlan', { plan: plan.handle, ...placement });
      const cache = new KvCache(scope, plan, settings.cachePages(plan), placement);
      const result = new Output(output.width, architecture.kind === 'encoder' ? 'matrix' : 'spreadMatrix');
      const logits = { plan, ports: [result, ...routes.map(({ width }) => new Output(width, 'matrix'))] };
      const hasExperts = graph.nodesOf('route').length > 0;
      if (!settings.hiddenToo) return new Network(engine, architecture, cache, hasExperts, { logits }, scope);
      const headless = wholeGraph({ ...architecture, head: architecture.lastHidden! });
      const second = compilePlan(scope, headless.graph, parameters, {
        ports: [headless.output],
        keepRows: true,
      });
      await engine.run('uploadPlan', { plan: second.handle, ...placement });
      const hidden = { plan: second, ports: [new Output(headless.output.width, 'matrix')] };
      return new Network(engine, architecture, cache, hasExperts, { logits, hidden }, scope);
    } catch (error) {
      scope.release();
      throw error;
    }
  }

  /** Of a row of logits. An encoder's "logits" are whatever its head gives. */
  get outputWidth(): number {
    return this.programs.logits.ports[0]!.width;
  }

  /**
   * Submits one forward pass. Jobs that read `logits` may be submitted at once, and JavaScript may read
   * them after `done`. The next pass overwrites them.
   */
  forward(
    continuations: readonly Continuation[],
    wanted: 'logits' | 'hidden' = 'logits',
    engine: Engine = this.engine,
  ): { logits: Matrix; routes: Matrix[]; done: Promise<unknown> } {
    const tokens = new Int32Array(continuations.reduce((sum, next) => sum + next.tokens.length, 0));
    const types = continuations.some((next) => next.types) ? new Int32Array(tokens.length) : undefined;
    const kept: number[] = [];
    let end = 0;
    const segments = continuations.map((next) => {
      tokens.set(next.tokens, end);
      types?.set(next.types ?? [], end);
      end += next.tokens.length;
      const first = end - (next.fromStart ? next.tokens.length : next.outputs);
      for (let row = first; row < first + next.outputs; row++) kept.push(row);
      const { position: firstPosition, length, pages } = next;
      // A page that is missing is never read, so any other may stand for it.
      return {
        rows: next.tokens.length,
        firstPosition,
        length,
        pages: new Int32Array(pages).map((page) => Math.max(page, 0)),
      };
    });
    const { cache } = this;
    const program = this.programs[wanted]!;
    const ports = program.ports.map((port) => port.rows(Math.max(1, kept.length)));
    const restoring = continuations.map(
      ({ restoreFrom, pages }) => restoreFrom && cache.copyState(engine, restoreFrom, pages),
    );
    const running = engine.run('runPlan', {
      plan: program.plan.handle,
      rows: tokens.length,
      ports,
      tokens,
      types,
      pixels: joinedPixels(continuations[0]?.pixels && continuations.map(({ pixels }) => pixels!)),
      segments,
      keptRows: Int32Array.from(kept),
      cache: cache.memory,
      ...cache.placement,
    });
    const saving = continuations.map(({ saveTo, pages }) => saveTo && cache.copyState(engine, pages, saveTo));
    return {
      logits: ports[0]!,
      routes: ports.slice(1),
      done: Promise.all([running, ...restoring, ...saving]),
    };
  }

  release(): void {
    this.scope.release();
    for (const port of Object.values(this.programs).flatMap(({ ports }) => ports)) port.scope.release();
  }
}
