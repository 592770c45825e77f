import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { remembered } from '../support/remembered.js';
import { tempFolder } from '../support/temp.js';
import { CommandLine } from './commands.js';
import { readJson, releases, ROOT } from './records.js';

const main = join(ROOT, readJson(ROOT, 'package.json').bin.lowbit);

// Releases have most of their runs in common.
const commandLine = new CommandLine(main, tempFolder());
const syntaxOf = remembered((command) => commandLine.syntax(command));
const run = remembered((args, signal, recipe) => commandLine.run({ args, signal, recipe }));

describe.each(releases())('the command line of $version', ({ syntax, runs }) => {
  it.each(Object.entries<any>(syntax))(
    'keeps the arguments and flags of "lowbit %s"',
    async (command, then) => {
      const now = await syntaxOf(command);
      expect(now.requiredArguments).toBe(then.requiredArguments);
      expect(then.commands.filter((name) => !now.commands.includes(name))).toEqual([]);
      expect(then.flags.filter((flag) => !now.flags.includes(flag))).toEqual([]);
    },
  );

  // In order: the first run makes the packed model that others read.
  it.each<any>(runs)('keeps the exit status, error code and JSON fields of $args', async (then) => {
    const { status, code, fields, stderr } = await run(then.args, then.signal, then.recipe);
    expect(status, stderr).toBe(then.status);
    if (then.code) expect(code).toBe(then.code);
    const present = new Set([...fields, ...fields.map((field) => field.split(':')[0])]);
    expect(then.fields.filter((field) => !present.has(field))).toEqual([]);
  });
});
