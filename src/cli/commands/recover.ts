import type { Command } from 'commander';
import type { Recovered, Recovery } from '../../admin/protocol.js';
import { Client } from '../client.js';
import { confirm, yesOption } from '../confirm.js';
import { examples, flagsOf } from '../flags.js';
import { print, printJson, say } from '../output.js';
import { printable } from '../printable.js';

export function addRecover(program: Command): void {
  program
    .command('recover')
    .summary('Go on without voters that are gone for good.')
    .description(
      'Have atomic calls, locks, singletons and config changes go on without the voters that are missing. Run it only if they are gone for good. It says what may be lost and asks first. With a leader, it changes nothing.',
    )
    .addOption(yesOption())
    .addHelpText('after', examples('tablemesh recover --peers 10.0.0.5:4370', 'tablemesh recover --yes --json'))
    .action(async (_, command: Command) => {
      const { yes, ...flags } = flagsOf<{ yes?: boolean }>(command);
      const client = await Client.open(flags);
      const { member } = client;
      const recovery = await client.askToWait('recovery', {});
      let outcome: Recovered = { recovered: false, leader: recovery.leader, missing: [], refusal: undefined };
      if (recovery.leader === undefined) {
        if (!(yes && flags.json)) for (const line of warningOf(member, recovery)) say(line);
        if (!yes) await confirm('Go on without them?');
        outcome = await client.askToWait('recover', { missing: recovery.missing });
      } else {
        for (const { name, address } of recovery.leaderless)
          say(`${name} has no leader. If that lasts, run this command with --peers ${address ?? 'and its address'}.`);
      }
      const { recovered, leader = null, missing, refusal } = outcome;
      if (flags.json) await printJson({ recovered, member, leader, missing });
      else await print([printable(resultOf(member, outcome))]);
      if (refusal) say(`Calls are still refused: ${refusal}.`);
    });
}

function warningOf(member: string, { hasGroup, standsAside, missing }: Recovery): string[] {
  const state = standsAside
    ? `${member} has no leader. Its peers have one in another group, which it would join, leaving its own.`
    : hasGroup
      ? `${member} has no leader. It would found a new group with the members that it reaches.`
      : `${member} knows of no group. It would found one with the members that it reaches.`;
  return [
    state,
    `Missing: ${missing.toSorted().join(', ') || 'nobody that it can name'}.`,
    'Go on only if the nodes that it does not reach are gone for good:',
    '- Answers that only they hold are lost: a taken row may be back, or a config change undone.',
    '- If they still run, both sides answer: a lock or a singleton may have two holders.',
  ];
}

function resultOf(member: string, { recovered, leader, missing }: Recovered): string {
  if (!recovered) return `${member} has a leader, ${leader}. Nothing was changed.`;
  const without = missing.length > 0 ? ` without ${missing.toSorted().join(', ')}` : '';
  return `Recovered${without}.${leader === undefined ? '' : ` The leader is ${leader}.`}`;
}
