// The flags of the commands that generate text.
import type { Command } from 'commander';
import { runChat } from './chat.js';
import { finishCommand, KV_CACHE, MODEL_SOURCES, numeric, repeated } from './command.js';
import { runGenerate } from './generate.js';
import { runServe } from './serve.js';

function withLoading(command: Command): Command {
  return command
    .option(...KV_CACHE)
    .option('--cpu-experts', "on a GPU, keep a mixture's experts on the CPU")
    .option('--cpu-layers <n>', 'on a GPU, keep the last decoder layers and the head on the CPU', numeric)
    .option(
      '--draft <model>',
      'a smaller model that guesses the next tokens (default: ngram, for repeats of the context)',
    )
    .option('--no-draft', 'guess nothing');
}

function withSampling(command: Command): Command {
  return command
    .option('--temperature <t>', '0 takes the most likely token', numeric)
    .option('--top-k <n>', 'keep this many of the most likely tokens', numeric)
    .option('--top-p <p>', 'keep the fewest tokens with this much probability', numeric)
    .option('--min-p <p>', 'drop tokens less likely than this part of the best', numeric)
    .option('--repetition-penalty <x>', 'above 1 discourages tokens already seen', numeric)
    .option('--presence-penalty <x>', 'subtracted from tokens already generated', numeric)
    .option('--frequency-penalty <x>', 'subtracted for each time a token was generated', numeric)
    .option('--seed <n>', 'makes sampling repeatable', numeric);
}

export function addGeneratingCommands(program: Command): void {
  const generate = program
    .command('generate')
    .description('continue a prompt, greedily unless told otherwise')
    .argument('<model>', MODEL_SOURCES)
    .option('--prompt <text>', 'the text to continue (default: standard input, less its last line break)')
    .option(
      '--chat',
      "send the prompt as a user's message, through the model's chat template and with its recommended sampling",
    )
    .option('--max-tokens <n>', 'the most tokens to generate (default: 256)', numeric)
    .option('--stop <text>', 'end before this text; may be repeated', repeated)
    .option('--ignore-eos', 'go on past end tokens')
    .option('--schema <file>', 'a JSON Schema that the answer fits')
    .option('--regex <pattern>', 'what the whole answer matches');
  finishCommand(withLoading(withSampling(generate)), runGenerate, () => '');

  const chat = program
    .command('chat')
    .description("chat with a model, a line at a time, with the model's recommended sampling")
    .argument('<model>', MODEL_SOURCES)
    .option('--system <text>', 'the system prompt')
    .option('--max-tokens <n>', 'the most tokens in a reply (default: what the context holds)', numeric);
  finishCommand(withLoading(withSampling(chat)), runChat, () => '');

  const serve = program
    .command('serve')
    .description("serve models through OpenAI's routes, and print the address")
    .argument('<model...>', `each ${MODEL_SOURCES}; --draft is for the first`)
    .option('--host <address>', 'to listen on (default: 127.0.0.1)')
    .option('--port <n>', '0 picks a free one (default: 8080)', numeric)
    .option('--api-key <key>', 'what clients must send (default: LOWBIT_API_KEY, or none)')
    .option('--name <name>', 'what requests call a model, once for each (default: as given here)', repeated)
    .option('--max-batch <n>', 'sequences in a forward pass (default: 32)', numeric)
    .option(
      '--max-queue <n>',
      'requests that may wait beyond those, before status 429 (default: 1024)',
      numeric,
    )
    .option('--max-cache-bytes <n>', "of each model's KV cache (default: a quarter of the memory)", numeric)
    .option('--no-prefix-cache', 'share no KV pages between requests')
    .option('--drain-seconds <n>', 'how long requests may go on after SIGTERM (default: 60)', numeric)
    .option('--log', 'log each request on standard error');
  finishCommand(withLoading(serve), runServe, () => '');
}
