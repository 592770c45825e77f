// The clipping ratio of each quantizer of activations, keys and values, searched in the order they run. Those
// before it round as they will, and those after it are left in floats. The weights are packed throughout.
import {
  type CacheClips,
  CACHED_OPERANDS,
  type CacheEncoding,
  cacheEncoding,
  type CacheFormat,
  isPackedCache,
} from '../formats/cache.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { searchRatio } from '../quantizers/binary-search.js';
import { type Node, type Value, wholeGraph } from '../runtime/graph.js';
import { type LoadedLayer } from '../runtime/loaded-layer.js';
import { layersInMemory, loadParameters, type Parameters } from '../runtime/parameters.js';
import { transformerLayerStage, embeddingStage, type Stage, stageOf } from '../runtime/stage.js';
import { someWindows } from '../calibration/text.js';
import { HiddenStates } from '../calibration/hidden-states.js';
import type { Encodings } from './stage-writer.js';
import type { StageJob } from './stages.js';

export interface SearchJob extends Pick<
  StageJob,
  'engine' | 'model' | 'recipe' | 'windows' | 'saved' | 'signal' | 'onProgress' | 'warn'
> {
  /** They are released once loaded. */
  kept: NonNullable<StageJob['kept']>;
}

/** The layers that read one input share its quantizer, and so do their siblings in other experts. */
type Quantizer = { layers: string[] } | { attention: string; operand: keyof CacheClips };

function quantizersOf(nodes: readonly Node[], parameters: Parameters, cache: CacheFormat): Quantizer[] {
  const found: Quantizer[] = [];
  const readers = new Map<Value | string, string[]>();
  const shared = new Map<Value, string>();
  for (const node of nodes) {
    if (node.kind === 'attention' && isPackedCache(cache))
      found.push(...CACHED_OPERANDS.map((operand) => ({ attention: node.name, operand })));
    if (node.kind !== 'linear') continue;
    const { quantizer } = parameters.layers.get(node.layer.name)!.input;
    if (!quantizer || quantizer.scale) continue;
    const { siblings } = node.layer;
    if (siblings && !shared.has(node.operands[0]!)) shared.set(node.operands[0]!, siblings);
    const input = shared.get(node.operands[0]!) ?? node.operands[0]!;
    if (!readers.has(input)) found.push({ layers: readers.set(input, []).get(input)! });
    readers.get(input)!.push(node.layer.name);
  }
  return found;
}

/** Without a ratio, the input stays in floats. */
function withClip(layer: LoadedLayer, clip?: number): LoadedLayer {
  const { input } = layer;
  return {
    ...layer,
    input: clip
      ? { ...input, quantizer: { ...input.quantizer!, clip } }
      : { ...input, quantizer: undefined, integerInput: false },
    inputKey: `${layer.inputKey} ${clip}`,
  };
}

/** The windows to search on, and others to judge on. A single window is cut in two. */
function splitWindows(windows: readonly Int32Array[]): Int32Array[][] {
  const [only, second] = windows as [Int32Array, Int32Array?];
  if (!second) return [[only.subarray(0, only.length >> 1)], [only.subarray(only.length >> 1)]];
  return [0, 1].map((half) => windows.filter((_, index) => index % 2 === half));
}

/** Some windows on their way through the model. */
interface Sample {
  states: HiddenStates;
  /** Their logits with no quantizer on, for the divergence. */
  expected?: Matrix[];
}

class GradualSearch {
  readonly #cache: Record<string, CacheEncoding> = {};
  readonly #trial: Parameters;

  /** The ratios are written into `encodings`. */
  constructor(
    private readonly job: SearchJob,
    private readonly parameters: Parameters,
    private readonly encodings: Encodings,
  ) {
    this.#trial = { ...parameters, layers: new Map(parameters.layers), cache: this.#cache };
  }

  async run(scope: Scope): Promise<void> {
    const { model, recipe, saved, onProgress } = this.job;
    const [{ architecture }, settings] = [model, recipe.clipSearch];
    const { depth } = architecture;
    const stages = Array.from({ length: depth }, (_, index) => transformerLayerStage(architecture, index));
    const quantizers = stages.map(({ graph }) =>
      quantizersOf(graph.allNodes(), this.parameters, recipe.kvCache.format),
    );
    // A trial runs the decoder layers from its own on, and the head, which counts as one more.
    const efforts = quantizers.flatMap((own, index) => own.map(() => depth - index + 1));
    const effortOf = (count: number): number =>
      efforts.slice(0, count).reduce((sum, effort) => sum + effort, 0);
    const ratios = saved.earlierRatios();
    const report = (): void =>
      onProgress?.({ stage: 'search', done: effortOf(ratios.length), total: effortOf(efforts.length) });
    report();
    for (const quantizer of quantizers.flat()) this.#set(quantizer);

    const samples: Sample[] = [];
    for (const windows of settings.heldOut ? splitWindows(this.job.windows) : [this.job.windows])
      samples.push(await this.#sampleOf(scope, someWindows(windows, settings.tokens)));
    const [searched, heldOut] = samples as [Sample, Sample?];
    let next = 0;
    for (const [index, stage] of stages.entries()) {
      const rest = this.#restFrom(index);
      for (const quantizer of quantizers[index]!) {
        const lossOn = ({ states, expected }: Sample, ratio: number): Promise<number> => {
          this.#set(quantizer, ratio);
          return states.lossOf(rest, this.#trial, expected);
        };
        if (next === ratios.length) {
          const [found, start] = [
            await searchRatio((ratio) => lossOn(searched, ratio), settings.tolerance),
            this.#startOf(quantizer),
          ];
          const gains = !heldOut || (await lossOn(heldOut, found)) < (await lossOn(heldOut, start));
          ratios.push(gains ? found : start);
          await saved.saveRatios(ratios);
          report();
        }
        this.#set(quantizer, ratios[next++]);
      }
      for (const { states } of samples) await states.advance(stage, this.#trial);
    }
    if (heldOut) await this.#keepIfBetter(heldOut, quantizers.flat(), ratios);
  }

  async #sampleOf(scope: Scope, windows: readonly Int32Array[]): Promise<Sample> {
    const { engine, model, recipe, signal } = this.job;
    const states = new HiddenStates(engine, scope, windows, model.architecture.width, signal);
    await states.advance(embeddingStage(model.architecture), this.#trial);
    if (recipe.clipSearch.metric !== 'divergence') return { states };
    return { states, expected: await states.keep(scope, this.#restFrom(0), this.#trial) };
  }

  /** The ratio that the recipe has without a search. */
  #startOf(quantizer: Quantizer): number {
    return (
      ('layers' in quantizer
        ? this.parameters.layers.get(quantizer.layers[0]!)!.input.quantizer!.clip
        : undefined) ?? 1
    );
  }

  /** Each ratio was judged with the later quantizers off, so together they may still lose to the start. */
  async #keepIfBetter(
    { states, expected }: Sample,
    quantizers: readonly Quantizer[],
    ratios: readonly number[],
  ): Promise<void> {
    await states.advance(embeddingStage(this.job.model.architecture), this.#trial);
    const setAll = (all: readonly number[]): void =>
      quantizers.forEach((quantizer, index) => this.#set(quantizer, all[index]));
    const searched = await states.lossOf(this.#restFrom(0), this.#trial, expected);
    setAll(quantizers.map((quantizer) => this.#startOf(quantizer)));
    if (searched <= (await states.lossOf(this.#restFrom(0), this.#trial, expected))) return setAll(ratios);
    this.job.warn(
      "The clipping search gained nothing on held-out text, so the model keeps the recipe's ratios.",
    );
  }

  #restFrom(first: number): Stage {
    const { architecture } = this.job.model;
    return stageOf(architecture, (graph, input) => {
      let hidden = input;
      for (let index = first; index < architecture.depth; index++)
        hidden = architecture.transformerLayer(graph, hidden, index);
      return architecture.head(graph, hidden);
    });
  }

  #set(quantizer: Quantizer, clip?: number): void {
    if ('layers' in quantizer) {
      for (const name of quantizer.layers) {
        this.#trial.layers.set(name, withClip(this.parameters.layers.get(name)!, clip));
        if (clip) this.encodings.layers[name]!.activationClip = clip;
      }
    } else if (clip) {
      const { attention, operand } = quantizer;
      const clips = ((this.encodings.kv_clips ??= {})[attention] ??= { keys: 1, values: 1 });
      clips[operand] = clip;
      (this.#cache[attention] ??= {})[operand] = cacheEncoding(this.job.recipe.kvCache.format, clips)[
        operand
      ];
    }
  }
}

export function withSearchedClips(job: SearchJob, solved: Encodings): Promise<Encodings> {
  const { engine, model, kept, signal } = job;
  return withScope(async (scope) => {
    const options = { source: layersInMemory(kept.layers), attention: solved.attention, signal };
    const parameters = await loadParameters(
      engine,
      scope,
      model,
      wholeGraph(model.architecture).graph,
      options,
    );
    kept.scope.release();
    const encodings = structuredClone(solved);
    await new GradualSearch(job, parameters, encodings).run(scope);
    return encodings;
  });
}
