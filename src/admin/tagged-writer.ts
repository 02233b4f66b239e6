const TAG_NAMES = [
  '$undefined',
  '$number',
  '$bigint',
  '$date',
  '$buffer',
  '$bytes',
  '$set',
  '$map',
  '$object',
] as const;

export type Tag = (typeof TAG_NAMES)[number];

/** JSON that loses no value: what JSON lacks is an object with one field, whose name is a tag. */
export function writeTagged(value: unknown): string {
  if (typeof value === 'number') return writeNumber(value);
  if (value === undefined) return '{"$undefined":true}';
  if (typeof value === 'bigint') return `{"$bigint":"${value}"}`;
  if (typeof value !== 'object' || value === null) return JSON.stringify(value);
  if (Array.isArray(value)) return `[${value.map(writeTagged).join(',')}]`;
  if (value instanceof Date) return `{"$date":${JSON.stringify(value)}}`;
  if (value instanceof Uint8Array)
    return `{"${Buffer.isBuffer(value) ? '$buffer' : '$bytes'}":"${Buffer.from(value).toString('base64')}"}`;
  if (value instanceof Set) return `{"$set":${writeTagged([...value])}}`;
  if (value instanceof Map) return `{"$map":${writeTagged([...value])}}`;
  const names = Object.keys(value);
  let fields = '';
  for (const name of names) fields += `${fields && ','}${JSON.stringify(name)}:${writeTagged((value as never)[name])}`;
  return names.length === 1 && (TAG_NAMES as readonly string[]).includes(names[0])
    ? `{"$object":{${fields}}}`
    : `{${fields}}`;
}

function writeNumber(number: number): string {
  if (Object.is(number, -0)) return '{"$number":"-0"}';
  if (!Number.isFinite(number)) return `{"$number":"${number}"}`;
  // Spelled out, it would be read as an integer too large for a double.
  return Math.abs(number) > Number.MAX_SAFE_INTEGER ? number.toExponential() : String(number);
}
