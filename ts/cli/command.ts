// What every command shares: flags, progress, interruption and output.
import { type Command, InvalidArgumentError, Option } from 'commander';
import { CACHE_FORMATS } from '../formats/cache.js';
import type { Device, EngineOptions } from '../native/engine.js';
import type { JobOptions } from '../common/progress.js';
import { ProgressDisplay } from './progress-display.js';

export const MODEL_SOURCES = 'a folder, a GGUF file or a Hugging Face hub name';

export const KV_CACHE = [
  '--kv-cache <format>',
  `${CACHE_FORMATS.join(', ')} (default: as the model was saved)`,
] as const;

export function repeated(text: string, earlier: string[] = []): string[] {
  return [...earlier, text];
}

export function numeric(text: string): number {
  if (text.trim() === '' || !Number.isFinite(Number(text)))
    throw new InvalidArgumentError('Expected a number.');
  return Number(text);
}

/** The flag may also be repeated. */
export function commaList(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(',').map((item) => item.trim())];
}

export interface Invocation<Flags> {
  /** The positional argument, for commands that take one. */
  model: string;
  /** All of them. */
  models: string[];
  flags: Flags;
  engine: EngineOptions;
  job: Required<JobOptions>;
  json: boolean;
  endProgress(): void;
}

export function showWarning(message: string): void {
  console.error(`warning: ${message}`);
}

export class Interrupted extends Error {
  constructor(readonly exitCode: number) {
    super('Interrupted.');
  }
}

/** The first signal lets the job clean up; a second one ends the process as usual. */
function interruption(): AbortSignal {
  const controller = new AbortController();
  process.once('SIGINT', () => controller.abort(new Interrupted(130)));
  process.once('SIGTERM', () => controller.abort(new Interrupted(143)));
  return controller.signal;
}

/** A command that gives no result has printed all that it has to say. */
export function finishCommand<Flags, Result extends object>(
  command: Command,
  run: (invocation: Invocation<Flags>) => Promise<Result | undefined>,
  show: (result: Result) => string,
): void {
  command
    .option('--threads <n>', 'threads to compute on (default: the usable CPUs)', numeric)
    .addOption(new Option('--device <name>', 'where to compute').choices(['auto', 'cpu', 'cuda']))
    .option('--json', 'print one JSON document')
    .action(async () => {
      const {
        threads,
        device,
        json = false,
        ...flags
      } = command.opts<{ threads?: number; device?: Device; json?: boolean }>();
      // Nobody reads the progress any more, but the job's result is still wanted.
      process.stderr.on('error', () => {});
      const display = new ProgressDisplay();
      const endProgress = (): void => display.stop();
      const job = { onProgress: display.update, signal: interruption() };
      const invocation = {
        model: command.args[0]!,
        models: command.args,
        flags: flags as Flags,
        engine: { threads, device },
        job,
        json,
        endProgress,
      };
      const result = await run(invocation).finally(endProgress);
      if (!result) return;
      for (const warning of (result as { warnings?: string[] }).warnings ?? []) showWarning(warning);
      console.log(json ? JSON.stringify(result, null, 2) : show(result));
    });
}
