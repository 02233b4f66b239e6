import { readFile, readlink } from 'node:fs/promises';
import { uptime } from 'node:os';

/** Some systems count their uptime in whole seconds. */
const BOOT_SLACK_MS = 2000;

/** Tells one loopback interface from another, whatever its host is called. */
export interface Machine {
  /** The kernel's boot id and the network namespace. Empty where there is no /proc. */
  readonly id: string;
  readonly bootedAt: number;
}

export async function thisMachine(): Promise<Machine> {
  const parts = Promise.all([readFile('/proc/sys/kernel/random/boot_id', 'utf8'), readlink('/proc/self/ns/net')]);
  const id = await parts.then(
    ([boot, network]) => `${boot.trim()} ${network}`,
    () => '',
  );
  return { id, bootedAt: Date.now() - uptime() * 1000 };
}

export function isSameMachine(own: Machine, other: Machine | undefined): boolean {
  return own.id === other?.id && (own.id !== '' || Math.abs(own.bootedAt - other.bootedAt) < BOOT_SLACK_MS);
}
