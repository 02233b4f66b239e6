import { messageOf } from '../../base/error.js';
import type { Child, Scope } from './scope.js';

interface Call {
  readonly id: number;
  readonly name: string;
  readonly args: object;
}

interface Answer {
  readonly id?: number;
  readonly result?: unknown;
  readonly error?: string;
}

/** Another process, whose calls each take one object. A call rejects if the process ends. */
export class Member {
  readonly #child: Child;
  readonly #send: (call: Call) => void;
  readonly #pending = new Map<number | undefined, (answer: Answer) => void>();
  #lastId = 0;

  constructor(child: Child, send: (call: Call) => void) {
    this.#child = child;
    this.#send = send;
  }

  async call<Result = number>(name: string, args: object = {}): Promise<Result> {
    const id = ++this.#lastId;
    const answer = new Promise<Answer>((resolve) => this.#pending.set(id, resolve));
    this.#send({ id, name, args });
    const ended = this.#child.ended.then(({ message }): Answer => ({ error: message }));
    const { result, error } = await Promise.race([answer, ended]);
    if (error) throw new Error(`${name}: ${error}`);
    return result as Result;
  }

  answered(answer: Answer): void {
    this.#pending.get(answer.id)?.(answer);
    this.#pending.delete(answer.id);
  }
}

/** Runs Node with those arguments, on a program that calls {@link answerCalls}. */
export function forkMember(scope: Scope, args: readonly string[], TMPDIR = scope.temporary()): Member {
  const child = scope.spawn(process.execPath, args, { env: { TMPDIR }, stdio: ['pipe', 'pipe', 'pipe', 'ipc'] });
  const member = new Member(child, (call) => child.send(call, () => {}));
  child.on('message', (answer: Answer) => member.answered(answer));
  return member;
}

/** In the member's process, which ends with its parent. */
export function answerCalls(answer: (name: string, args: never) => unknown): void {
  process.on('disconnect', () => process.exit());
  process.on('message', async ({ id, name, args }: Call) => {
    try {
      process.send?.({ id, result: await answer(name, args as never) });
    } catch (error) {
      process.send?.({ id, error: messageOf(error) });
    }
  });
}
