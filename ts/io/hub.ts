import { join } from 'node:path';
import { LowbitError } from '../common/errors.js';
import type { JobOptions } from '../common/progress.js';
import { exists } from './files.js';
import { HubCache } from './hub-cache.js';
import { HubClient, type HubModel, type RemoteFile } from './hub-client.js';
import { downloadFile } from './hub-download.js';
import { readHubSettings } from './hub-settings.js';
import { COMPANION_FILES, CONFIG_FILE, findIndex, findWeights, listFolder, staysInside } from './layout.js';

/** Throws to refuse the model whose config, if it has one, is in `folder`. */
type ConfigCheck = (folder: string) => Promise<void>;

/** Reads `owner/name` or `owner/name@revision`. Anything else is a path. */
export function parseHubName(text: string): HubModel | undefined {
  const [, name, revision = 'main'] = /^(\w[\w.-]{0,95}\/\w[\w.-]{0,95})(?:@(\S{1,200}))?$/.exec(text) ?? [];
  return name !== undefined && !/--|\.\./.test(name) && staysInside(revision)
    ? { name, revision }
    : undefined;
}

/** Brings a model into the shared cache and returns its folder. Without the hub, a whole cached copy serves. */
export async function downloadModel(
  model: HubModel,
  checkConfig: ConfigCheck,
  options: JobOptions,
): Promise<string> {
  const settings = await readHubSettings();
  const cache = new HubCache(settings.cache, model);
  const cachedOr = async (error: unknown): Promise<string> => {
    options.signal?.throwIfAborted();
    const commit = await cache.commit();
    if (commit === undefined || !(await isWhole(cache.snapshot(commit)))) throw error;
    await checkConfig(cache.snapshot(commit));
    return cache.snapshot(commit);
  };
  if (settings.offline) {
    const message = `${model.name} is not a folder, and the cache ${settings.cache} has no whole copy of it.`;
    return cachedOr(new LowbitError('NOT_FOUND', `${message} Unset HF_HUB_OFFLINE to download it.`));
  }

  const client = new HubClient(settings, model, options.signal);
  try {
    return await client.list().then(async ({ commit, names }) => {
      const folder = cache.snapshot(commit);
      const fetchFiles = (wanted: (string | undefined)[], job: JobOptions): Promise<void> =>
        addFiles(
          client,
          cache,
          commit,
          names.filter((name) => wanted.includes(name)),
          job,
        );

      await fetchFiles([CONFIG_FILE], { signal: options.signal });
      await checkConfig(folder);
      await fetchFiles([findIndex(names)], { signal: options.signal });
      const { files } = await findWeights(folder, names, model.name);
      const absent = files.find((name) => !names.includes(name));
      if (absent !== undefined) {
        throw new LowbitError(
          'INVALID_CHECKPOINT',
          `${model.name}: the shard ${absent} is missing from the hub.`,
        );
      }
      await fetchFiles([...COMPANION_FILES, ...files], options);
      // Last, so that an interrupted update leaves the earlier commit usable offline.
      await cache.setCommit(commit);
      return folder;
    }, cachedOr);
  } finally {
    await client.close();
  }
}

async function isWhole(folder: string): Promise<boolean> {
  try {
    const { files } = await findWeights(folder, await listFolder(folder), folder);
    const present = await Promise.all([CONFIG_FILE, ...files].map((name) => exists(join(folder, name))));
    return present.every(Boolean);
  } catch {
    return false;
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
  const isCompanion = (file: RemoteFile): number => Number(COMPANION_FILES.includes(file.name));
  for (const file of missing.toSorted((a, b) => isCompanion(b) - isCompanion(a))) {
    await cache.addBlob(file, (path) => downloadFile(client, file, path, { onBytes, signal }));
    await cache.link(commit, file);
  }
}
