// What a program that runs a build's command line can see of it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { writeTinyEncoder, TINY_ENCODERS } from '../support/tiny-encoders.js';
import { TINY_MODELS, writeTinyModel } from '../support/tiny-models.js';

/** `$NAME` in `args` stands for a path. A signal is sent when the command first reports. */
export interface Invocation {
  args: string;
  signal?: NodeJS.Signals;
  /** Written to `$RECIPE`. */
  recipe?: object;
}

/** Each leaf as `path: type`. Null has no type, since the declarations say where a value may take its place. */
function fieldsOf(value: unknown, path = ''): string[] {
  if (value === null) return [path];
  if (Array.isArray(value)) return [path, ...value.flatMap((item) => fieldsOf(item, `${path}[]`))];
  if (typeof value !== 'object') return [`${path}: ${typeof value}`];
  return Object.entries(value).flatMap(([key, member]) => fieldsOf(member, path ? `${path}.${key}` : key));
}

export class CommandLine {
  readonly #paths: Record<string, string>;

  constructor(
    private readonly main: string,
    private readonly scratch: string,
  ) {
    const folder = (name: string) => mkdirSync(join(scratch, name), { recursive: true })!;
    this.#paths = {
      DECODER: writeTinyModel(folder('decoder'), TINY_MODELS.gpt2),
      ENCODER: writeTinyEncoder(folder('encoder'), TINY_ENCODERS.bert),
      TEXT: join(import.meta.dirname, '../../examples/sample.txt'),
      PACKED: join(scratch, 'packed'),
    };
    writeFileSync(join(this.#paths.DECODER, 'chat_template.jinja'), '{{ messages[0].content }}');
  }

  async #spawn({ args, signal, recipe }: Invocation) {
    const own = mkdtempSync(join(this.scratch, 'run-'));
    if (recipe) writeFileSync(join(own, 'RECIPE'), JSON.stringify(recipe));
    const words = args
      .split(' ')
      .map((word) => word.replace(/^\$(\w+)/, (_, name) => this.#paths[name] ?? join(own, name)));
    const child = spawn(process.execPath, [this.main, ...words], {
      env: { ...process.env, CUDA_VISIBLE_DEVICES: '' },
    });
    let stderr = '';
    child.stderr.on('data', (piece) => (stderr += piece));
    if (signal) child.stderr.once('data', () => child.kill(signal));
    const [stdout, [status]] = await Promise.all([text(child.stdout), once(child, 'close')]);
    return { status, stdout, stderr };
  }

  async run(invocation: Invocation) {
    const { status, stdout, stderr } = await this.#spawn(invocation);
    const fields = stdout.startsWith('{') ? [...new Set(fieldsOf(JSON.parse(stdout)))] : [];
    return { status, code: /\(([A-Z_]+)\)$/m.exec(stderr)?.[1], fields, stderr };
  }

  /** From the help of a command, or of the program itself. Each spelling of a flag is an entry, without its value's name. */
  async syntax(command = '') {
    const { stdout } = await this.#spawn({ args: `${command} --help`.trim() });
    const entries = (heading: string) => {
      const section = stdout.split('\n\n').find((part) => part.startsWith(heading)) ?? '';
      return [...section.matchAll(/^ {2}(\S.*?)(?: {2}|$)/gm)].map(([, entry]) => entry);
    };
    const flags = entries('Options:').flatMap((entry) => {
      const value = entry.includes('<') ? ' <value>' : entry.includes('[') ? ' [value]' : '';
      const spellings = entry.match(/(?<=^|\s)-[\w-]+/g)!;
      return [
        spellings.at(-1) + value,
        ...spellings.slice(0, -1).map((short) => `${short} = ${spellings.at(-1)}`),
      ];
    });
    const usage = stdout.split('\n')[0];
    return {
      commands: entries('Commands:').map((entry) => entry.split(/[ |]/)[0]),
      requiredArguments: usage.match(/<.*?>/g)?.length ?? 0,
      flags,
    };
  }
}
