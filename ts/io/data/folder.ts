import { readdir, realpath, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { fileError } from '../files.js';
import { DATA_LIMITS, pastLimit } from './limits.js';

const NOT_DATA = [
  // Hidden files, and what editors and file managers leave.
  /^\.|^~\$|~$|^(__macosx|__pycache__|thumbs\.db|desktop\.ini)$/i,
  // What describes a data set.
  /^readme([._-]|$)/i,
  /^(licen[cs]e([_-](mit|apache|data))?|copying|notice|citation|changelog|datasheet|data(set)?_?card)(\.(md|txt|rst|cff|bib))?$/i,
  /^(md5|sha\d+|check)sums?(\.txt)?$|\.(md5|sha\d+|crc)$/i,
  /^(dataset[_-])?metadata\.\w+$/i,
  /^(dataset_infos?|dataset_dict|state|datapackage|croissant)\.json$/i,
  // The markers of Spark and Dask.
  /^_(success|(common_)?metadata|(started|committed)_\d+)$/i,
];

/** The path itself, or a folder's data files at any depth, in the order of their names' code units. */
export async function dataFilesOf(path: string, signal?: AbortSignal): Promise<string[]> {
  const files: string[] = [];
  // A link may lead back to a folder above it.
  const visited = new Set<string>();
  let entries = 0;

  async function visit(entry: string, depth: number): Promise<void> {
    signal?.throwIfAborted();
    try {
      const stats = await stat(entry);
      if (!stats.isDirectory()) {
        // Only a pipe that the user named is worth waiting for.
        if (stats.isFile() || depth === 0) files.push(entry);
        return;
      }
      const real = await realpath(entry);
      if (visited.has(real)) return;
      visited.add(real);
      if (depth > DATA_LIMITS.folderDepth) throw pastLimit(path, DATA_LIMITS.folderDepth, 'nested folders');
      const names = await readdir(entry);
      entries += names.length;
      if (entries > DATA_LIMITS.folderEntries) throw pastLimit(path, DATA_LIMITS.folderEntries, 'files');
      for (const name of names.toSorted())
        if (!NOT_DATA.some((pattern) => pattern.test(name))) await visit(join(entry, name), depth + 1);
    } catch (error) {
      throw fileError(error, 'read', entry);
    }
  }

  await visit(path, 0);
  return files;
}
