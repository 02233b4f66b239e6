import { expect, test } from 'vitest';
import { printable } from '../../src/cli/printable.js';

test('escapes what a terminal would obey', () => {
  expect(printable('a\x1b[2J\n\x7f\x9b\u202e\ud800')).toBe('a\\u001b[2J\\u000a\\u007f\\u009b\\u202e\\ud800');
});

test('leaves the text of any language alone', () => {
  expect(printable('Zoë 東京 🙂 C:\\rows')).toBe('Zoë 東京 🙂 C:\\rows');
});
