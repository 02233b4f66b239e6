export const KIB = 1024;
export const MIB = 1024 * KIB;

/** A key, as UTF-8. */
export const MAX_KEY_BYTES = 4 * KIB;
/** A value, once encoded. */
export const MAX_VALUE_BYTES = 16 * MIB;
/** Containers inside each other in one value. */
export const MAX_DEPTH = 100;
/** The name of a table, a node or a cluster, in characters. */
export const MAX_NAME_LENGTH = 255;
/** Tables and topics whose names begin with this belong to the package. */
export const RESERVED = 'tablemesh:';
/** Tables that a dump leaves out: their rows describe running nodes, or mean nothing with a restore's new stamps. */
export const RESERVED_LIVE = `${RESERVED}live:`;
/** Entries in one table. A JavaScript `Map` throws a little past this. */
export const MAX_ROWS = 16_000_000;
/** One message on a link, or one block of a file. */
export const MAX_MESSAGE_BYTES = 32 * MIB;

/** Clocks that are no further apart than this count as right. */
export const MAX_SKEW_MS = 3000;
