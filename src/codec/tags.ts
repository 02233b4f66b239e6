/** The first byte of each encoded value. `docs/how-it-works/formats.md` says what follows it. */
export const UNDEFINED = 0;
export const NULL = 1;
export const FALSE = 2;
export const TRUE = 3;
export const INTEGER = 4;
export const NEGATIVE_INTEGER = 5;
export const DOUBLE = 6;
export const LATIN1 = 7;
export const UTF8 = 8;
export const UTF16 = 9;
export const BIGINT = 10;
export const NEGATIVE_BIGINT = 11;
export const DATE = 12;
export const BUFFER = 13;
export const UINT8_ARRAY = 14;
export const ARRAY = 15;
export const OBJECT = 16;
export const MAP = 17;
export const SET = 18;
/** Plus the length, for Latin-1 text of under 128 characters. */
export const SHORT_TEXT = 0x80;

/** The largest number that a varint holds. */
export const MAX_VARINT = 2 ** 31 - 1;
