// What the names of GGUF files say: which belong together, and which of a folder's models is meant.
import { LowbitError } from '../../common/errors.js';
import { listed } from '../json.js';

const SHARD = /-(\d{5})-of-(\d{5})(\.gguf)$/i;
const MOST_SHARDS = 1024;

/** What llama.cpp takes where a hub name has no tag. */
const USUAL_TAG = 'Q4_K_M';

/** In order, for a whole file or any one shard. */
export function shardsOf(path: string): string[] {
  const count = Number(SHARD.exec(path)?.[2] ?? 0);
  if (count === 0) return [path];
  if (count > MOST_SHARDS)
    throw new LowbitError(
      'LIMIT_EXCEEDED',
      `${path}: expected at most ${MOST_SHARDS} shards, found ${count}.`,
    );
  return Array.from({ length: count }, (_, at) =>
    path.replace(SHARD, `-${String(at + 1).padStart(5, '0')}-of-$2$3`),
  );
}

/** The tag ends the name, so Q4_K does not choose Q4_K_M, nor F16 BF16. */
function hasTag(name: string, tag: string): boolean {
  const [stem, end] = [name.replace(SHARD, '$3').slice(0, -'.gguf'.length).toLowerCase(), tag.toLowerCase()];
  return name === tag || (stem.endsWith(end) && /(^|[-./_])$/.test(stem.slice(0, -end.length)));
}

/**
 * The first file of the model that `tag` names: a type such as Q4_K_M, or a file. Without a tag, nothing where there are
 * safetensors or no GGUF files.
 */
export function chooseGguf(names: readonly string[], place: string, tag?: string): string | undefined {
  // Projectors for images and importance matrices lie beside the models.
  const files = names.filter((name) => /\.gguf$/i.test(name) && !/(^|\/)(\.|mmproj|imatrix)/i.test(name));
  if (!tag && (files.length === 0 || names.some((name) => name.endsWith('.safetensors')))) return undefined;
  const modelsOf = (some: string[]): string[] => [...new Set(some.map((name) => shardsOf(name)[0]!))];
  const models = modelsOf(files);
  const chosen =
    !tag && models.length === 1 ? models : modelsOf(files.filter((name) => hasTag(name, tag ?? USUAL_TAG)));
  if (chosen.length === 1) return chosen[0];
  const among = chosen.length > 0 ? chosen : models;
  throw new LowbitError(
    chosen.length === 0 && tag ? 'NOT_FOUND' : 'INVALID_ARGUMENT',
    `${place}: expected one GGUF model${tag ? ` for ${tag}` : ''}, found ${among.length > 0 ? listed(among) : 'none'}. ` +
      'Name its file, or on the hub owner/name:FILE or owner/name:TYPE.',
  );
}
