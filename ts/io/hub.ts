import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { LowbitError } from '../common/errors.js';
import type { JobOptions } from '../common/progress.js';
import { exists } from './files.js';
import { chooseGguf, shardsOf } from './gguf/names.js';
import { HubCache } from './hub-cache.js';
import { HubClient, type HubModel, type RemoteFile } from './hub-client.js';
import { downloadFile } from './hub-download.js';
import { readHubSettings } from './hub-settings.js';
import {
  ADAPTER_FILES,
  CONFIG_FILE,
  findIndex,
  findWeights,
  isAdapterAlone,
  isCompanion,
  listFolder,
  staysInside,
} from './layout.js';

/** Throws to refuse the model that has these files, of which `folder` holds the configs. */
type ConfigCheck = (folder: string, names: readonly string[]) => Promise<void>;

/** Reads `owner/name` or `owner/name@revision`, each with or without `:tag`. Anything else is a path. */
export function parseHubName(text: string, { needsOwner = true } = {}): HubModel | undefined {
  const [, name, revision = 'main', tag] =
    /^((?:\w[\w.-]{0,95}\/)?\w[\w.-]{0,95})(?:@([^\s:]{1,200}))?(?::(\S{1,400}))?$/.exec(text) ?? [];
  return name !== undefined &&
    (name.includes('/') || !needsOwner) &&
    !/--|\.\./.test(name) &&
    staysInside(revision)
    ? { name, revision, ...(tag && { tag }) }
    : undefined;
}

/** Brings a model into the shared cache and returns its folder, or its GGUF file. Without the hub, a whole cached copy serves. */
export async function downloadModel(
  model: HubModel,
  checkConfig: ConfigCheck,
  options: JobOptions,
): Promise<string> {
  const settings = await readHubSettings();
  const cache = new HubCache(settings.cache, model);
  const earlier = await cache.commit();
  const snapshot = earlier === undefined ? undefined : cache.snapshot(earlier);
  const cached =
    snapshot && (!model.tag && (await isWhole(snapshot)) ? snapshot : await wholeGguf(snapshot, model));
  const cachedOr = async (error: unknown): Promise<string> => {
    options.signal?.throwIfAborted();
    if (!cached) throw error;
    if (cached === snapshot) await checkConfig(cached, await listFolder(cached));
    return cached;
  };
  if (settings.offline) {
    const message = `${model.name} is not a folder, and the cache ${settings.cache} has no whole copy of it.`;
    return cachedOr(new LowbitError('NOT_FOUND', `${message} Unset HF_HUB_OFFLINE to download it.`));
  }

  const client = new HubClient(settings, model, options.signal);
  try {
    // With a copy at hand, a busy hub is not worth waiting for.
    return await client.list({ retries: !cached }).then(async ({ commit, names }) => {
      const folder = cache.snapshot(commit);
      const fetchFiles = (wanted: (string | undefined)[], job: JobOptions): Promise<void> =>
        addFiles(
          client,
          cache,
          commit,
          names.filter((name) => wanted.includes(name)),
          job,
        );

      const gguf = chooseGguf(names.filter(staysInside), model.name, model.tag);
      if (gguf) {
        await fetchFiles(shardsOf(gguf), options);
        await cache.setCommit(commit);
        return join(folder, gguf);
      }
      await fetchFiles([CONFIG_FILE, ADAPTER_FILES.config], { signal: options.signal });
      await checkConfig(folder, names);
      await fetchFiles([findIndex(names)], { signal: options.signal });
      const files = await weightFiles(folder, names, model.name);
      const absent = files.find((name) => !names.includes(name));
      if (absent !== undefined) {
        throw new LowbitError(
          'INVALID_CHECKPOINT',
          `${model.name}: the ${absent === ADAPTER_FILES.weights ? 'file' : 'shard'} ${absent} is missing from the hub.`,
        );
      }
      await fetchFiles([...names.filter(isCompanion), ...files], options);
      // Last, so that an interrupted update leaves the earlier commit usable offline.
      await cache.setCommit(commit);
      return folder;
    }, cachedOr);
  } finally {
    await client.close();
  }
}

async function weightFiles(folder: string, names: readonly string[], model: string): Promise<string[]> {
  const ofBase = isAdapterAlone(names) ? [] : (await findWeights(folder, names, model)).files;
  return names.includes(ADAPTER_FILES.config) ? [ADAPTER_FILES.weights, ...ofBase] : ofBase;
}

async function isWhole(folder: string): Promise<boolean> {
  try {
    const names = await listFolder(folder);
    const config = isAdapterAlone(names) ? ADAPTER_FILES.config : CONFIG_FILE;
    const present = await Promise.all(
      [config, ...(await weightFiles(folder, names, folder))].map((name) => exists(join(folder, name))),
    );
    return present.every(Boolean);
  } catch {
    return false;
  }
}

async function wholeGguf(folder: string, { name, tag }: HubModel): Promise<string | undefined> {
  try {
    const first = chooseGguf(await readdir(folder, { recursive: true }), name, tag);
    const shards = first ? shardsOf(join(folder, first)) : [];
    return (await Promise.all(shards.map(exists))).every(Boolean) ? shards[0] : undefined;
  } catch {
    return undefined;
  }
}

async function addFiles(
  client: HubClient,
  cache: HubCache,
  commit: string,
  names: readonly string[],
  { onProgress, signal }: JobOptions,
): Promise<void> {
  const missing: RemoteFile[] = [];
  for (const name of names) {
    if (await exists(join(cache.snapshot(commit), name))) continue;
    const file = await client.describe(commit, name);
    if (await cache.hasBlob(file)) await cache.link(commit, file);
    else missing.push(file);
  }
  if (missing.length === 0) return;

  const total = missing.reduce((sum, file) => sum + file.bytes, 0);
  let done = 0;
  const onBytes = (count: number): void => {
    done += count;
    onProgress?.({ stage: 'download', done, total });
  };
  onBytes(0);
  // Weights go last, so that a snapshot which has them also has its tokenizer.
  for (const file of missing.toSorted((a, b) => Number(isCompanion(b.name)) - Number(isCompanion(a.name)))) {
    await cache.addBlob(file, (path) => downloadFile(client, file, path, { onBytes, signal }));
    await cache.link(commit, file);
  }
}
