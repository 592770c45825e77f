import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { tempFolder } from './temp.js';
import { drawnPng, writePictureModel } from './tiny-pictures.js';

export function pictureModel(name: string, changes = {}) {
  return writePictureModel(tempFolder(), name, changes);
}

/** A different image under each of the names. */
export async function imageFolder(names: string[] | number, size = [50, 41]) {
  const folder = tempFolder();
  const all =
    typeof names === 'number' ? Array.from({ length: names }, (_, at) => `${at % 5}_${at}.png`) : names;
  for (const [variant, name] of all.entries()) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), await drawnPng(size, variant));
  }
  return folder;
}
