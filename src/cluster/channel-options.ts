import { KIB } from '../base/limits.js';
import { BOOLEAN, oneOf, type Rule, type Rules, rule } from '../base/options.js';
import { WAIT_RULES, type WaitOptions } from '../base/wait.js';

export interface SendOptions {
  /** Messages keep their order within one channel. The default, `'events'`, also stays behind this node's writes. */
  channel?: 'control' | 'events' | 'telemetry' | 'data';
  /** `'high'` picks the control channel, which overtakes other messages and this node's writes. */
  priority?: 'high' | 'normal';
  compress?: boolean;
}

export interface RequestOptions extends SendOptions, WaitOptions {}

export interface Sender {
  /** The name of the node that sent it. */
  readonly from: string;
}

export const SEND_RULES: Rules<SendOptions> = {
  channel: oneOf('control', 'events', 'telemetry', 'data'),
  priority: oneOf('high', 'normal'),
  compress: BOOLEAN,
};
export const REQUEST_RULES: Rules<RequestOptions> = { ...SEND_RULES, ...WAIT_RULES };
export const TOPIC: Rule = rule(
  'a string of 1 to 1,024 characters',
  (value) => typeof value === 'string' && value !== '' && value.length <= KIB,
);
