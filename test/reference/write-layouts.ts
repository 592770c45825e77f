// Writes a seeded checkpoint for each saved layout into FOLDER/<case>.
// Usage: npx tsx test/reference/write-layouts.ts FOLDER
import { join } from 'node:path';
import { LAYOUTS, writeLayout } from '../support/saved-layouts.js';

for (const name of Object.keys(LAYOUTS)) writeLayout(join(process.argv[2], name), name);
