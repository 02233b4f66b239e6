// What a node keeps of the other members, in its folder and for newcomers.

/** Another node, as this one remembers it. */
export interface KnownMember {
  /** That of its folder, or with none that of its run. */
  readonly id: number;
  readonly hasFolder: boolean;
  readonly name: string;
  readonly address: string;
  /** Lets a node on the same host tell whether it still runs. */
  readonly process: string;
  /**
   * `awaited`: it may hold later writes than any node here. `away`: it may hold writes that it never passed on.
   * `ended`: it was one of those, and holds nothing any more that others lack.
   */
  readonly state: 'online' | 'awaited' | 'away' | 'ended';
  /** When it got that state, in epoch milliseconds. */
  readonly since: number;
}

export interface StoredMembers {
  /** The id of the folder that holds this file. */
  readonly folder: number;
  /** It rises whenever a member with a folder leaves, so the folders of the last to run have the highest. */
  readonly epoch: number;
  readonly members: readonly KnownMember[];
  /** While the cluster's stamps are ahead of the time: when that catches up with them, in epoch milliseconds. */
  readonly levelAt?: number;
}
