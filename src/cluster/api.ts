import type { Input } from '../tables/row-types.js';
import type { Sender } from './channel-options.js';

// The types of `Services<Api>` and `channels.typed<Api>()`. An `Api` gives each name a function, for a request and its
// reply, or else the type of its messages. With no `Api`, only the overloads for any name apply.

type Handled = (request: never) => unknown;

export type AnyName<Api> = unknown extends Api ? string : never;
type NameOf<Api> = keyof Api & string;
/** The names that are asked, and those that are published. */
export type Asked<Api> = { [Name in NameOf<Api>]: Api[Name] extends Handled ? Name : never }[NameOf<Api>];
export type Published<Api> = Exclude<NameOf<Api>, Asked<Api>>;

type RequestOf<Call> = Call extends (...given: infer Given) => unknown
  ? Given extends []
    ? undefined
    : Given[0]
  : never;
export type ReplyOf<Call> = Call extends (request: never) => infer Reply ? Awaited<Reply> : never;
export type HandlerOf<Call> = (
  request: RequestOf<Call>,
  sender: Sender,
) => Input<ReplyOf<Call>> | PromiseLike<Input<ReplyOf<Call>>>;
/** What follows the name in a call. A request that may be `undefined` may be left out. */
export type Sent<Call, Options> =
  undefined extends RequestOf<Call>
    ? [request?: Input<RequestOf<Call>>, options?: Options]
    : [request: Input<RequestOf<Call>>, options?: Options];
