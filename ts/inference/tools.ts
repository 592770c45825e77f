// Tools as callers give them, in OpenAI's shapes.
import { checkFlag, invalidArgument } from '../common/arguments.js';
import { isRecord } from '../io/json.js';
import { plainCopy } from './plain-copy.js';

export interface Tool {
  type: 'function';
  function: {
    name: string;
    description?: string;
    /** A JSON Schema of the arguments. Without it, there are none. */
    parameters?: object;
    /** The arguments fit `parameters` even in a call that the model was free not to make. */
    strict?: boolean | null;
  };
}

export type ToolChoice = 'auto' | 'none' | 'required' | { type: 'function'; function: { name: string } };

export interface ToolOptions {
  /** What the model may call. Messages show them to it. */
  tools?: readonly Tool[];
  /** Defaults to `auto`, which leaves it to the model. */
  toolChoice?: ToolChoice;
  /** Whether a reply may hold several calls. Defaults to true, except for a named tool. */
  parallelToolCalls?: boolean;
}

export interface Callable {
  name: string;
  parameters: Record<string, unknown>;
  /** Whether a grammar holds its arguments to `parameters`. */
  isStrict: boolean;
}

export interface ToolUse {
  /** As the model is shown them. */
  tools: readonly Tool[];
  callable: readonly Callable[];
  isRequired: boolean;
  several: boolean;
}

const MOST_TOOLS = 512;
/** Every convention can write such a name without quoting it. */
const NAME = /^[\w.-]{1,128}$/;

function checkTool(tool: Tool, index: number): void {
  const { name, parameters, strict }: Partial<Tool['function']> = tool?.function ?? {};
  if (
    tool?.type !== 'function' ||
    typeof name !== 'string' ||
    !isRecord(parameters ?? {}) ||
    typeof (strict ?? false) !== 'boolean'
  )
    throw invalidArgument(
      `tool ${index}`,
      "{ type: 'function', function: { name, description, parameters } }",
      tool,
    );
  if (!NAME.test(name))
    throw invalidArgument(
      `the name of tool ${index}`,
      'up to 128 letters, digits, dots, dashes and underscores',
      name,
    );
}

/** Undefined if the model may call none. */
export function checkTools({
  tools: given = [],
  toolChoice = 'auto',
  parallelToolCalls = true,
}: ToolOptions): ToolUse | undefined {
  if (!Array.isArray(given) || given.length > MOST_TOOLS)
    throw invalidArgument('tools', `a list of at most ${MOST_TOOLS}`, given);
  checkFlag('parallelToolCalls', parallelToolCalls);
  const tools = plainCopy(given, 'list of tools').copy as Tool[];
  tools.forEach(checkTool);
  const names = tools.map((tool) => tool.function.name);
  const twice = names.find((name, index) => names.indexOf(name) < index);
  if (twice) throw invalidArgument('each tool', 'named differently', twice);
  if (toolChoice === 'none' || (toolChoice === 'auto' && tools.length === 0)) return undefined;

  const isNamed = toolChoice !== 'auto' && toolChoice !== 'required';
  const chosen = isNamed
    ? tools.filter(
        (tool) => toolChoice?.type === 'function' && tool.function.name === toolChoice.function?.name,
      )
    : tools;
  if (chosen.length === 0) {
    const expected =
      tools.length > 0
        ? `auto, none, required or a function among ${names.join(', ')}`
        : 'auto or none without tools';
    throw invalidArgument('toolChoice', expected, (isNamed && toolChoice?.function) || toolChoice);
  }
  const isRequired = toolChoice !== 'auto';
  const callable = chosen.map(({ function: { name, parameters, strict } }) => ({
    name,
    parameters: (parameters ?? { properties: {} }) as Record<string, unknown>,
    isStrict: isRequired || strict === true,
  }));
  return { tools, callable, isRequired, several: parallelToolCalls && !isNamed };
}
