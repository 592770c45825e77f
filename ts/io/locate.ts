// From what a user calls a model to the folders that hold it.
import { join, resolve } from 'node:path';
import { LowbitError } from '../common/errors.js';
import type { JobOptions } from '../common/progress.js';
import { exists, statIfPresent } from './files.js';
import { chooseGguf } from './gguf/names.js';
import type { HubModel } from './hub-client.js';
import { downloadModel, parseHubName } from './hub.js';
import { excerpt, MAX_LISTING_BYTES, readJsonObject } from './json.js';
import { ADAPTER_FILES, CONFIG_FILE, isAdapterAlone, listFolder } from './layout.js';

export interface OpenOptions extends JobOptions {
  /** Each is called once, before the weights that it describes are downloaded or read. It throws to refuse the model. */
  checkConfig?: (config: Record<string, unknown>) => void;
  checkAdapter?: (config: Record<string, unknown>, file: string) => void;
}

/** Downloads what is on the hub. `base` is a folder or a GGUF file. `adapter` is set for an adapter that lies apart from its base. */
export async function locate(
  model: string,
  options: OpenOptions,
): Promise<{ base: string; adapter?: string }> {
  if (typeof model !== 'string' || model === '' || model.includes('\0'))
    throw new LowbitError(
      'INVALID_ARGUMENT',
      `Expected a model's folder or hub name, got ${excerpt(model)}.`,
    );
  const folder =
    (await localGguf(model)) ??
    (await folderOf(model, (await localFolder(model)) ?? (await hubModelOf(model)), options));
  if ((await statIfPresent(folder))?.isFile()) return { base: folder };
  return isAdapterAlone(await listFolder(folder))
    ? { base: await baseOf(folder, options), adapter: folder }
    : { base: folder };
}

/** Any file is taken for one, since Ollama's have no suffix. */
async function localGguf(path: string): Promise<string | undefined> {
  const found = await statIfPresent(path);
  if (found?.isFile()) return resolve(path);
  const name = found?.isDirectory() ? chooseGguf(await listFolder(path), path) : undefined;
  return name && resolve(path, name);
}

async function localFolder(path: string): Promise<string | undefined> {
  const found = await statIfPresent(path);
  if (!found || found.isDirectory()) return found && resolve(path);
  throw new LowbitError(
    'INVALID_CHECKPOINT',
    `${path}: expected a folder with ${CONFIG_FILE}, found a file.`,
  );
}

async function hubModelOf(model: string): Promise<HubModel> {
  const hubModel = parseHubName(model);
  if (/\.gguf$/i.test(model) && !hubModel?.tag && !model.includes('@'))
    throw new LowbitError(
      'NOT_FOUND',
      `The file ${model} does not exist. For one on the hub, write owner/name:FILE.`,
    );
  if (!hubModel) {
    throw new LowbitError(
      'NOT_FOUND',
      `The folder ${model} does not exist. A hub name has the form owner/name, as in openai-community/gpt2.`,
    );
  }
  if (!/[@:]/.test(model) && (await statIfPresent(model.split('/')[0]!))?.isDirectory())
    throw new LowbitError(
      'NOT_FOUND',
      `The folder ${model} does not exist. For the hub's model, write ${model}@main.`,
    );
  return hubModel;
}

async function folderOf(model: string, place: string | HubModel, options: OpenOptions): Promise<string> {
  const check = async (folder: string, names: readonly string[]): Promise<void> => {
    const adapter = join(folder, ADAPTER_FILES.config);
    if (names.includes(ADAPTER_FILES.config)) options.checkAdapter?.(await readJsonObject(adapter), adapter);
    if (isAdapterAlone(names)) return;
    if (!(await exists(join(folder, CONFIG_FILE))))
      throw new LowbitError(
        'INVALID_CHECKPOINT',
        `${model}: expected a model with ${CONFIG_FILE}, found no such file.`,
      );
    const config = await readJsonObject(join(folder, CONFIG_FILE), MAX_LISTING_BYTES);
    options.checkConfig?.(config);
  };
  if (typeof place !== 'string') return downloadModel(place, check, options);
  await check(place, await listFolder(place));
  return place;
}

/** A path counts from the working folder, as in PEFT, or else from the adapter. */
async function baseOf(adapter: string, options: OpenOptions): Promise<string> {
  const file = join(adapter, ADAPTER_FILES.config);
  const { base_model_name_or_path: name, revision } = await readJsonObject(file);
  const remedy = "Correct base_model_name_or_path, or put the adapter's files beside the base model's.";
  const isName = typeof name === 'string' && name !== '' && !name.includes('\0');
  // Adapters still name the oldest models without an owner, and the hub redirects those.
  const place =
    isName &&
    ((await localFolder(name)) ??
      (await localFolder(resolve(adapter, name))) ??
      parseHubName(typeof revision === 'string' ? `${name}@${revision}` : name, { needsOwner: false }));
  if (!place)
    throw new LowbitError('NOT_FOUND', `${file}: the base model ${excerpt(name)} does not exist. ${remedy}`);
  const base = await folderOf(name, place, options).catch((error: unknown) => {
    if (!(error instanceof LowbitError)) throw error;
    throw new LowbitError(error.code, `Cannot use the base model that ${file} names. ${error.message}`, {
      cause: error,
    });
  });
  if (!(await listFolder(base)).includes(ADAPTER_FILES.config)) return base;
  throw new LowbitError(
    'UNSUPPORTED_MODEL',
    `${file}: the base model ${excerpt(name)} has an adapter too. ${remedy}`,
  );
}
