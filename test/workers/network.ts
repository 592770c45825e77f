// Network namespaces, each on a virtual cable to this one. Nothing leaves the machine.
import { execFileSync, spawnSync } from 'node:child_process';

const ip = (command: string) => execFileSync('ip', command.split(' '));

/** In the range that RFC 2544 keeps for tests. */
const SUBNET = `198.18.${process.pid % 256}`;

export interface Machine {
  /** Put before a command. */
  prefix: string[];
  plug(isIn: boolean): void;
  remove(): void;
}

function addMachine(index: number): Machine | undefined {
  const name = `lb${process.pid}-${index}`;
  if (spawnSync('ip', ['netns', 'add', name]).status !== 0) return undefined;
  const remove = () =>
    [`link del ${name}`, `netns del ${name}`].forEach((command) => spawnSync('ip', command.split(' ')));
  try {
    ip(`link add ${name} type veth peer name eth0 netns ${name}`);
    ip(`addr add ${SUBNET}.${4 * index + 1}/30 dev ${name}`);
    ip(`link set ${name} up`);
    ip(`-n ${name} addr add ${SUBNET}.${4 * index + 2}/30 dev eth0`);
    ip(`-n ${name} link set eth0 up`);
    ip(`-n ${name} route add ${SUBNET}.0/24 via ${SUBNET}.${4 * index + 1}`);
  } catch {
    remove();
    return undefined;
  }
  return {
    prefix: ['ip', 'netns', 'exec', name],
    plug: (isIn) => ip(`link set ${name} ${isIn ? 'up' : 'down'}`),
    remove,
  };
}

/** Servers listen on `address`. Without the right to make namespaces there are no machines, and that is loopback. */
export function makeNetwork() {
  const made = [0, 1].map(addMachine).filter((machine) => machine !== undefined);
  const machines = made.length === 2 ? made : [];
  return {
    machines,
    address: machines.length > 0 ? `${SUBNET}.1` : '127.0.0.1',
    remove: () => made.forEach((machine) => machine.remove()),
  };
}
