// A spreadsheet runs a cell that begins with one of these signs, unless an apostrophe stands before it. Text that has
// such apostrophes already gets one more, so that an import can take exactly one away.

const RUNS = /^'*(\s*[=+\-@＝＋－＠]|[\t\r\n])/;

export function escapeFormula(text: string): string {
  return RUNS.test(text) ? `'${text}` : text;
}

export function unescapeFormula(text: string): string {
  return text.startsWith("'") && RUNS.test(text) ? text.slice(1) : text;
}
