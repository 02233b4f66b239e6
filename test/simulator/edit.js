/** The code with `text` replaced. Throws unless that stands in it once. `#*` in it is any private name. */
export function edit(code, text, standIn) {
  const parts = text.split('#*').map((part) => part.replaceAll(/[$()*+.?[\\\]^{|}]/g, '\\$&'));
  const pieces = code.split(new RegExp(parts.join('#\\w+')));
  if (pieces.length !== 2) throw new Error(`${JSON.stringify(text)} stands in the code ${pieces.length - 1} times.`);
  return pieces.join(standIn);
}
