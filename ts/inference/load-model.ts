// Checks the options of a load, and brings the weights and the tokenizer into memory.
import { resolve } from 'node:path';
import { onAbort } from '../common/abort.js';
import { checkFlag, checkInteger, checkOptions, checkString, invalidArgument } from '../common/arguments.js';
import { cacheFolder } from '../common/cache-folder.js';
import type { JobOptions } from '../common/progress.js';
import { type CacheFormat, checkCacheFormat } from '../formats/cache.js';
import { Tokenizer } from '../io/tokenizer.js';
import { type OpenedModel, openModel } from '../models/open.js';
import { freeAddressSpace } from '../native/address-space.js';
import {
  checkEngineOptions,
  Engine,
  ENGINE_OPTIONS,
  type EngineOptions,
  memoryOf,
} from '../native/engine.js';
import type { PageLayout } from '../native/operations.js';
import { DenseLayers } from '../runtime/dense-layers.js';
import { Image, SMALLEST_IMAGE } from '../runtime/image-cache.js';
import { Network } from '../runtime/network.js';
import { pagesNeeded } from '../runtime/page-pool.js';
import { PictureModel, picturesPerPass } from './picture-model.js';
import { type SchedulerLimits, tokensPerPass } from './policy.js';
import { tasksOf } from './text-tasks.js';
import { type Generating, LoadedModel } from './loaded-model.js';
import type { Model } from './model.js';

export interface LoadOptions extends EngineOptions, JobOptions {
  /** Sequences that share a forward pass. Defaults to 32. */
  maxBatch?: number;
  /** Requests that may wait beyond those, before `QUEUE_FULL`. Defaults to 1024. */
  maxQueue?: number;
  /** The most memory that the KV cache may grow to. Defaults to a quarter of what the process may use, or of the GPU's. */
  maxCacheBytes?: number;
  /** Defaults to the format that the model was saved with, `float32` for a float checkpoint, and `float16` for another tool's. */
  kvCache?: CacheFormat;
  /**
   * The folder that keeps a quantized model's repacked weights, for later loads to map, or false. Defaults to
   * `LOWBIT_CACHE` or `~/.cache/lowbit`, for models of 64 MiB or more.
   */
  imageCache?: string | false;
  /** Whether requests share the KV pages of a common prefix, and leave them for later ones. Defaults to true. */
  prefixCache?: boolean;
  /**
   * Where guesses at the next tokens come from, which a pass checks several at a time: `ngram`, the default, for repeats
   * of the context; a smaller model with the same vocabulary, loaded or by its name; or false. The output is the same.
   */
  draft?: 'ngram' | (string & {}) | Model | false;
  /** On a GPU, keeps a mixture's experts and their weights on the CPU. */
  cpuExperts?: boolean;
  /** On a GPU, keeps so many of the last decoder layers on the CPU, and the head with them. */
  cpuLayers?: number;
  /** Is given each of the model's `warnings`. Defaults to `process.emitWarning`. */
  onWarning?: (message: string) => void;
}

function imageOf(
  { checkpoint, manifest, foreign }: OpenedModel,
  engine: Engine,
  options: LoadOptions,
): Image | undefined {
  const { imageCache: folder = checkpoint.bytes >= SMALLEST_IMAGE && cacheFolder(), signal } = options;
  return folder && (manifest || foreign) ? new Image(resolve(folder), engine, checkpoint, signal) : undefined;
}

function emitWarning(message: string): void {
  process.emitWarning(message, 'LowbitWarning');
}

async function loadPictureModel(
  opened: OpenedModel,
  limits: SchedulerLimits,
  options: LoadOptions,
): Promise<Model> {
  const { architecture } = opened;
  const { draft, maxCacheBytes = Infinity, onWarning = emitWarning } = options;
  if (draft && draft !== 'ngram')
    throw invalidArgument('draft', 'no model, since an image classifier does not generate', draft);
  const engine = new Engine(options);
  const cachePages = (layout: PageLayout): number => {
    const pages = pagesNeeded(layout, { tokens: architecture.context });
    const fitting = Math.floor(maxCacheBytes / (pages * layout.pageBytes));
    if (fitting < 1)
      throw invalidArgument('maxCacheBytes', `at least ${pages * layout.pageBytes} bytes`, maxCacheBytes);
    return pages * Math.min(fitting, picturesPerPass(limits, engine.threads));
  };
  try {
    for (const warning of opened.warnings) onWarning(warning);
    const settings = { ...options, cachePages, image: imageOf(opened, engine, options) };
    return new PictureModel(opened, await Network.load(engine, opened, architecture, settings), limits);
  } catch (error) {
    await engine.close();
    throw error;
  }
}

export async function loadModel(folderOrName: string, options: LoadOptions = {}): Promise<Model> {
  checkOptions(options, [
    ...ENGINE_OPTIONS,
    'maxBatch',
    'maxQueue',
    'maxCacheBytes',
    'kvCache',
    'imageCache',
    'prefixCache',
    'draft',
    'cpuExperts',
    'cpuLayers',
    'onWarning',
    'onProgress',
    'signal',
  ]);
  checkCacheFormat(options.kvCache);
  const limits: SchedulerLimits = {
    maxBatch: checkInteger('maxBatch', options.maxBatch ?? 32, 1, 1024),
    maxQueue: checkInteger('maxQueue', options.maxQueue ?? 1024, 0, 65_536),
  };
  if (options.maxCacheBytes !== undefined) checkInteger('maxCacheBytes', options.maxCacheBytes, 1, 2 ** 42);
  if (options.imageCache !== undefined && options.imageCache !== false)
    checkString('imageCache', options.imageCache);
  const { prefixCache = true, draft = 'ngram' } = options;
  checkFlag('prefixCache', prefixCache);
  checkFlag('cpuExperts', options.cpuExperts ?? false);
  if (draft !== false && !(draft instanceof LoadedModel) && (typeof draft !== 'string' || draft === ''))
    throw invalidArgument('draft', "'ngram', a model or false", draft);
  checkEngineOptions(options);
  const opened = await openModel(folderOrName, options);
  const { architecture, sentences } = opened;
  checkInteger('cpuLayers', options.cpuLayers ?? 0, 0, architecture.pictures ? 0 : architecture.depth);
  if (architecture.pictures) return loadPictureModel(opened, limits, options);
  const engine = new Engine(options);
  const cacheBytes = options.maxCacheBytes ?? Math.floor(memoryOf(engine.device) / 4);
  const { onWarning = emitWarning } = options;
  // The tokenizer is built in its worker while the weights load. If it fails, they stop.
  const stopping = new AbortController();
  const ignoreAbort = onAbort(options.signal, () => stopping.abort(options.signal!.reason));
  const tokenizing = Tokenizer.load(opened.checkpoint.tokenizerFiles ?? opened.checkpoint.folder, options);
  tokenizing.catch((error: unknown) => stopping.abort(error));
  let dense: DenseLayers | undefined;
  let network: Network | undefined;
  let ownDraft: Model | undefined;
  try {
    for (const warning of opened.warnings) onWarning(warning);
    const cachePages = (layout: PageLayout): number => {
      const { pageBytes } = layout;
      const least = pageBytes * pagesNeeded(layout, { tokens: 1 });
      // The weights are in memory by now. The rest of the address space is for activations and the host's own needs.
      const mappable =
        options.maxCacheBytes === undefined ? Math.max(freeAddressSpace() / 4, least) : Infinity;
      if (cacheBytes < least)
        throw invalidArgument(
          'maxCacheBytes',
          `at least ${least === pageBytes ? 'one page of ' : ''}${least} bytes`,
          cacheBytes,
        );
      const longest = { tokens: architecture.context, ahead: tokensPerPass(architecture.kind === 'encoder') };
      return Math.min(
        Math.floor(Math.min(cacheBytes, mappable) / pageBytes),
        (pagesNeeded(layout, longest) + layout.windows.length) * limits.maxBatch,
      );
    };
    dense = await DenseLayers.load(engine, sentences?.dense ?? []);
    const hiddenToo = architecture.kind === 'decoder' && tasksOf(architecture, sentences).includes('embed');
    const settings = { ...options, signal: stopping.signal };
    const image = imageOf(opened, engine, settings);
    network = await Network.load(engine, opened, architecture, { ...settings, cachePages, hiddenToo, image });
    const tokenizer = await tokenizing;
    opened.warnings.push(...(tokenizer?.warnings ?? []));
    for (const warning of tokenizer?.warnings ?? []) onWarning(warning);
    if (typeof draft === 'string' && draft !== 'ngram')
      ownDraft = await loadModel(draft, { ...options, kvCache: undefined, cpuLayers: 0, draft: false });
    const given = (ownDraft ?? draft) as Generating['draft'];
    return new LoadedModel(opened, network, dense, tokenizer, limits, {
      prefixCache,
      draft: given,
      ownDraft,
    });
  } catch (error) {
    await Promise.allSettled([
      engine.close(),
      ownDraft?.dispose(),
      tokenizing.then((tokenizer) => tokenizer?.dispose()),
    ]);
    dense?.release();
    network?.release();
    throw error;
  } finally {
    ignoreAbort();
  }
}
