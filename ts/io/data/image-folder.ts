// The images of a folder, and the classes that their names give.
import { basename, relative, sep } from 'node:path';
import { invalidArgument } from '../../common/arguments.js';
import { LowbitError } from '../../common/errors.js';
import { dataFilesOf } from './folder.js';
import { LabelNames } from './labels.js';

/** Formats that cannot be read count too, so that they are refused and not passed over. */
const IMAGE_SUFFIX = /\.(jpe?g|jfif|png|webp|gif|tiff?|avif|hei[cf]|bmp|p[bgp]m|jxl)$/i;

/** At any depth, in the order of their names. Files of other kinds are left out. */
export async function imageFilesOf(option: string, folder: unknown, signal?: AbortSignal): Promise<string[]> {
  if (typeof folder !== 'string' || folder === '')
    throw invalidArgument(option, 'the path of a folder of images', folder);
  const files = (await dataFilesOf(folder, signal)).filter((path) => IMAGE_SUFFIX.test(path));
  if (files.length === 0)
    throw new LowbitError('INVALID_IMAGE', `${folder}: expected files of images, found none.`);
  return files;
}

/** False also for what cannot be listed, whose reader then says why. */
export async function holdsImages(source: unknown, signal?: AbortSignal): Promise<boolean> {
  const files = typeof source === 'string' ? await dataFilesOf(source, signal).catch(() => []) : [];
  return files.some((path) => IMAGE_SUFFIX.test(path));
}

/** So many of them, spread evenly, since a sorted folder has its classes in runs. */
export function spreadFiles<Item>(all: readonly Item[], most: number): Item[] {
  const length = Math.min(all.length, most);
  return Array.from({ length }, (_, at) => all[Math.floor((at * all.length) / length)]!);
}

/**
 * The class of each file: its folder's, or else the number that its name starts with. Folders are named by labels or
 * by indices. Other names count in sorted order, if there is one for each label.
 */
export function classesOf(folder: string, files: readonly string[], labels: readonly string[]): number[] {
  const names = new LabelNames(labels);
  const owners = files.map((file) => relative(folder, file).split(sep).slice(0, -1)[0]);
  const folders = [...new Set(owners)].filter((owner) => owner !== undefined).toSorted();
  const named = new Map(folders.map((owner) => [owner, names.find(owner)]));
  const found = [...named.values()].filter((index) => index !== undefined);
  // ImageNet's folders have WordNet's ids.
  if (found.length === 0 && folders.length === labels.length)
    folders.forEach((owner, index) => named.set(owner, index));
  return files.map((file, at) => {
    const owner = owners[at];
    const index =
      owner === undefined ? names.find(/^\d+(?=[._ -])/.exec(basename(file))?.[0]) : named.get(owner);
    if (index !== undefined) return index;
    throw new LowbitError(
      'INVALID_IMAGE',
      `${file}: expected ${owner === undefined ? 'a name that starts with' : 'a folder named by a label or'} a class's index from 0 to ${labels.length - 1}.`,
    );
  });
}
