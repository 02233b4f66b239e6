import { codeOf, messageOf } from '../base/error.js';

/** By the error's code. The package's own messages for some advise a program, so the page gets others. */
const ANSWERS: Record<string, [status: number, message?: string]> = {
  INVALID_OPTION: [400],
  INVALID_KEY: [400],
  NOT_FOUND: [404],
  LIMIT_EXCEEDED: [429],
  NODE_DOWN: [503, 'No member answers.'],
  CLOSED: [503, 'The node that answered is closed.'],
  TIMEOUT: [503, 'No member answered in time.'],
};

/** The member that a question names, or that was answering it, can no longer. The page then asks any other. */
export class MemberLeft extends Error {
  constructor(cause: unknown) {
    super('The member that answered has left.', { cause });
  }
}

/** What the page is told of an error. */
export function explain(error: unknown): { status: number; message: string } {
  const [status, message = messageOf(error)] = ANSWERS[codeOf(error) ?? ''] ?? [
    error instanceof MemberLeft ? 410 : 503,
  ];
  return { status, message };
}

/** For an error in the middle of a job. A client that has moved to another member finds no such job there. */
export function ofJob(error: unknown): unknown {
  return codeOf(error) === 'NOT_FOUND' ? new MemberLeft(error) : error;
}
