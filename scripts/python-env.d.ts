export function pythonEnv(name: string, ...pipArguments: string[]): string;
