// Node can require the ES module as it is. TypeScript's node16 mode allows that only through a CommonJS declaration.
import { writeFileSync } from 'node:fs';

export function writeCommonJsEntry(folder) {
  const write = (name, text) => writeFileSync(new URL(`../${folder}/${name}`, import.meta.url), text);
  write('index.cjs', "module.exports = require('./index.js');\n");
  write(
    'index.d.cts',
    "// @ts-ignore: lowbit's versions of Node can require an ES module.\nexport * from './index.js';\n",
  );
}
