import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { tempFolder } from '../support/temp.js';
import { CommandLine } from './commands.js';
import { readJson, releases, ROOT } from './records.js';

const main = join(ROOT, readJson(ROOT, 'package.json').bin.lowbit);

describe.each(releases())('the command line of $version', ({ syntax, runs }) => {
  const commandLine = new CommandLine(main, tempFolder());

  it.each(Object.entries<any>(syntax))(
    'keeps the arguments and flags of "lowbit %s"',
    async (command, then) => {
      const now = await commandLine.syntax(command);
      expect(now.requiredArguments).toBe(then.requiredArguments);
      expect(then.commands.filter((name) => !now.commands.includes(name))).toEqual([]);
      expect(then.flags.filter((flag) => !now.flags.includes(flag))).toEqual([]);
    },
  );

  // In order: the first run makes the packed model that others read.
  it.each<any>(runs)('keeps the exit status, error code and JSON fields of $args', async (then) => {
    const { status, code, fields, stderr } = await commandLine.run(then);
    expect(status, stderr).toBe(then.status);
    if (then.code) expect(code).toBe(then.code);
    const present = new Set([...fields, ...fields.map((field) => field.split(':')[0])]);
    expect(then.fields.filter((field) => !present.has(field))).toEqual([]);
  });
});
